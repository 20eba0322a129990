"""Build the sampler's target from a model: its normalised prior and its likelihood."""
