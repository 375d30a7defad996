"""Programs: models written in Python on one of the engines, in a form that the tools can run and compare.

An engine is the bare clock and scheduler of one world view. A model file describes a system and a kernel
simulates it, whereas a program does both jobs. So a tool such as `compare` accepts a collection of `Programs`
in place of a `Model`, and treats each program in the collection as a kernel.

- `definition`: the decorator `program`, and the classes `Program` and `Programs`. Start here.
- `loading`: finds the programs in a `.py` file. `siblings` lets that file import the modules beside it.
- `graphs`: turns an event graph into a program.
- `execution`: runs one program once. It uses `global_state` to keep runs apart, `other_environments` to catch
  a SimPy model built on the wrong environment, and `figures` to read the program's statistics.
"""

from worldviews.programs.definition import Program, Programs, program
from worldviews.programs.loading import AnyModel, programs_of, refers_to_programs

is_written = refers_to_programs  # A release exported the function under this name.

__all__ = ["AnyModel", "Program", "Programs", "is_written", "program", "programs_of", "refers_to_programs"]
