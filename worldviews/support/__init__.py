"""General helpers for files, printed tables, graphs, progress bars and worker processes.

Nothing here knows about simulation.
"""
