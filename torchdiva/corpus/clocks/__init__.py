"""Telling whether two devices heard the same sound, and how their clocks differ."""
