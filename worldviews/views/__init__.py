"""Ways to look at a model and at its kernels."""
