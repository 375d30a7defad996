"""The running sums behind every statistic, kept a record at a time.

To *post* a record is to add it to the sums. `posting` does that, in the subset of Python that
`worldviews.jit` compiles, and runs compiled or interpreted with the same bits. `structs` declares what it
works on, `layout` sets that up for a model, and `ledger` feeds it records and memory.
"""
