"""The parts of the process engine, whose own class is in `engines/process.py`.

- `simpy_extensions`: an environment, timers and signals that add to SimPy's.
- `lifecycle`: a process from its start to its end, with the checks for a modeller's mistakes.
- `greenlets`: processes that are plain functions rather than generators.
- `resources`: `Resource`, which processes seize and release.
- `watching`: records and statistics of SimPy's own resources.
- `deadlock`: finds the processes that wait for one another.
- `ties`: lets a tool choose the order of timers that are due at the same time.
- `monitoring`: reports the engine's work to its hooks, through which tools watch a run.
"""
