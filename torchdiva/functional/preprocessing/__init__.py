"""What comes before the separation: finding what is wrong with a recording, and whitening it."""
