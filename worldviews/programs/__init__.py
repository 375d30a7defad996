"""Programs: models written by hand on the engines, in the form that the harness can run.

The tools take `Programs` where they take a `Model`, and each program then plays the part of a kernel.
`marking` makes a function a `Program`, `loading` finds those of a file, `collection` holds them with their
settings, and `execution` runs one. The other modules serve these four.
"""

from worldviews.programs.definition import Program, Programs, program
from worldviews.programs.loading import AnyModel, programs_of, refers_to_programs

__all__ = ["AnyModel", "Program", "Programs", "program", "programs_of", "refers_to_programs"]
