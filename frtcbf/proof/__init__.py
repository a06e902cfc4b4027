"""Deciding whether a barrier is valid: search, proof and statistics."""
