"""Reading and writing audio, geometries, text and pictures. This package is private."""
