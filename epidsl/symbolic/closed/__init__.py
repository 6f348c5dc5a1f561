"""Closed forms. Here, and only here, indices are expanded into one symbol for each level."""
