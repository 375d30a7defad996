"""Files, tables, exports and workers. Nothing here knows about simulation."""
