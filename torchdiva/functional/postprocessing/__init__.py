"""From separating vectors to the output: projection back and the Wiener filter."""
