"""A shield that proves its way out at each call. docs/tubes.md has the argument."""
