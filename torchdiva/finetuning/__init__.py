"""Teaching a front end whom to extract, as `torchdiva finetune` does it. This package is private.

`listing` reads the list, `screening` leaves out what cannot be used, `fitting` trains a pilot,
and `judging` compares it with the start. `job` does these in order, in a `folder`.
"""
