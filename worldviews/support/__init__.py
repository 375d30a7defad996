"""Files, printed tables, graphs, progress bars and workers. Nothing here knows about simulation."""
