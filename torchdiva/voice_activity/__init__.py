"""Where a signal holds speech, by Silero's trained model. It needs the `vad` extra."""
