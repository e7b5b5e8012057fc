"""Recordings of any length in bounded memory: cut into windows, extracted in turn, and joined."""
