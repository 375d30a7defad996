"""The sums of `worldviews.stats` in machine code, to the same bits."""
