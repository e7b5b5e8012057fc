"""The trained source model that ships, and the format in which such models are stored."""
