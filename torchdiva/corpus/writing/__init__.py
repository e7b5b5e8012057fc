"""Writing what was extracted: audio, pictures, and what the report says of them."""
