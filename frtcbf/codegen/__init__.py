"""Compiling C on the spot."""
