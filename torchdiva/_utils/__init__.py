"""Checks of arguments, precision, and what torch is doing. This package is private."""
