"""A run's trajectory: its records in order, each saying that something happened at a time and a station.

`records` defines a record, and the chunks of columns in which records are passed around. Kernels write them
to a `recorder`. `trace` holds a whole trajectory in memory, and `reading` and `writing` deal with its files.
"""
