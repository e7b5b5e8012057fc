"""A run: its steps, its threads and processes, and what it prints."""
