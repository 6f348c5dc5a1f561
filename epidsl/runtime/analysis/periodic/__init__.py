"""R0 over a period. `threshold.py` is the way in."""
