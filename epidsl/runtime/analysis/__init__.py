"""Questions about a model, a file for each."""
