"""Records, their storage, and the statistics derived from them."""
