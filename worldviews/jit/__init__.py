"""Runs plain Python functions over C structs, either as machine code that numba compiles or interpreted.

Two parts of the project are written this way for speed: the `compiled` kernel, and the ledger that adds up a
run's statistics. Read the modules in this order:

- `structs` declares the data that such functions work on.
- `tiering` runs a function in the interpreter until there is enough work to make machine code worth having.
- `loading` gets a function's machine code from a cache on disk.
- `lowering` compiles the function when the cache does not have it.
"""
