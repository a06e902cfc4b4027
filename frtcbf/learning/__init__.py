"""Training a barrier until it is valid."""
