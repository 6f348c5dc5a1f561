"""Maximum likelihood under a model's `observe` lines."""
