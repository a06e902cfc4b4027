"""Robots from URDF and MJCF files: their numbers, and their dynamics as expressions."""
