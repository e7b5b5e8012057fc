"""Training the postfilter of a stream, on what its tracker really gives."""
