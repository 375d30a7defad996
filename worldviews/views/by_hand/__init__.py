"""The table of a simulation by hand."""
