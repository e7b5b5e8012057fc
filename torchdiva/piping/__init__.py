"""What `torchdiva stream` does: raw PCM from one pipe, and the voice to another."""
