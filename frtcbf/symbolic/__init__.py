"""Expressions: parsing, calculus, evaluation and sound enclosures."""
