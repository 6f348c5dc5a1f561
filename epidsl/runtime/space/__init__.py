"""Space: grids, kernels, and what a run on a grid gives."""
