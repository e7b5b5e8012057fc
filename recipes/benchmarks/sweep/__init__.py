"""How much each tuned number of `diarize`, or of `keep="all"`, matters."""
