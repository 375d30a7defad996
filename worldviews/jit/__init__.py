"""Plain Python functions over C structs: compiled by numba and kept on disk, or else interpreted."""
