"""What is computed from a trajectory."""
