"""The spatial half of a trained stream. `tracking.advance` shows its stages in order."""
