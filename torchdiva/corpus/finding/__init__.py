"""Finding the recordings in the files, folders and lists that a run is given."""
