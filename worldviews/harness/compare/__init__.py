"""Whether trajectories agree, and where and why they do not."""
