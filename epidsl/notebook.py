"""The `%%epi` cell magic."""
