"""Deciding, before any work, what is to be done and where it goes."""
