"""Checks whether simulators write the same records, and explains where and why they do not.

Begin with `comparison.py`, which has `compare`, or with `diff.py`, which compares stored traces.
"""
