"""Plain Python functions over C structs: compiled by numba and kept on disk, or else interpreted.

`structs` declares the data, and `tables` holds data that can grow. `loading` gets a function's machine code
from the cache, or from `lowering`, which compiles it. `interpreting` runs the same function without a
compiler, and `tiering` chooses between the two.
"""
