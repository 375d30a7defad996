"""The running sums behind every statistic, kept a record at a time.

`posting`, `tallies` and `jobs` are written in the subset of Python that `worldviews.jit` compiles. They run
compiled or interpreted, with the same bits. `structs` declares what they work on, `layout` sets it up for a
model, and `ledger` feeds them records and memory.
"""
