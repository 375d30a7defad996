"""Comparing, explaining, auditing and shrinking trajectories, and exploring ties."""
