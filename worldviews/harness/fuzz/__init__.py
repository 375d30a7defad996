"""Fuzzing: tests kernels on random models, and shrinks a model that fails. Begin with `fuzzing.py`."""
