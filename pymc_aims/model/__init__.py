"""Turn a PyMC model into a target: batched densities on flat arrays, prior draws, and names."""
