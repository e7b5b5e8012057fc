"""Weighted prediction error, for whole recordings and for streams."""
