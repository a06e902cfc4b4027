"""A shield that proves its way out at each call. docs/tubes.md has the argument.

Only `sets`, `stepping` and `enclosure` carry the proof. The others choose what it is about.
"""
