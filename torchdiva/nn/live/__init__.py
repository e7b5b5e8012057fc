"""What `StreamingFrontEnd.pretrained` runs between its STFT and the inverse."""
