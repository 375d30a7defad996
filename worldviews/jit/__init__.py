"""Machine code from plain Python functions over C structs: compiled by numba, and kept on disk."""
