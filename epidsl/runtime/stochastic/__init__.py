"""Random runs in whole numbers."""
