"""The barrier function and its file."""
