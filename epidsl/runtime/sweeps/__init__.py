"""A run for each sample of some parameters: in SIMD lanes where it can be, and else alone."""
