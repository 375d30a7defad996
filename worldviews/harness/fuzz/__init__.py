"""Generated models, and the shrinking of one that fails."""
