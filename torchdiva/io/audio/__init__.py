"""Audio files as float32 tensors of shape (channel, time).

This package serves the command line and `torchdiva.corpus`, and is not public.
"""
