"""The ledger: the running sums from which every statistic of a run comes, kept a record at a time.

To *post* a record is to add it to the sums. The modules are:

- `layout`, which declares the structs that hold the sums, and sets them up for a model;
- `posting`, which posts records. It is written in the subset of Python that `worldviews.jit` can compile;
- `ledger`, whose class `Ledger` hands records to `posting`, and is what the rest of the package uses.
"""
