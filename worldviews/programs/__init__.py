"""Programs: models written in Python on one of the engines, in a form that the tools can run and compare.

A model file describes a system, and a kernel simulates it. A program does both jobs. So the tools take a
collection of `Programs` where they take a `Model`, and each program in it where they take a kernel.

- `definition`: the decorator `program`, and the classes `Program` and `Programs`. Start here.
- `loading`: finds the programs in a `.py` file. `siblings` lets that file import the modules beside it.
- `graphs`: turns an event graph into a program.
- `execution`: runs one program once. It uses `global_state` to keep runs apart, `other_environments` to catch
  a SimPy model built on the wrong environment, and `figures` to read the program's statistics.
"""

from worldviews.programs.definition import Program, Programs, program
from worldviews.programs.loading import AnyModel, programs_of, refers_to_programs

__all__ = ["AnyModel", "Program", "Programs", "program", "programs_of", "refers_to_programs"]
