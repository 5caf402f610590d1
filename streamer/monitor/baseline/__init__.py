"""A patient's own reference beats, and how far a later beat is from them."""
