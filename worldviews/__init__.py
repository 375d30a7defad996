"""One model, four world views of discrete-event simulation, identical trajectories.

This module lists the public API. Begin with `load`, which reads a model, `run`, which simulates it, and
`compare`, which checks that the simulators of all world views give the same run.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# These imports are for type checkers and editors. At run time, `__getattr__` below does the importing.
if TYPE_CHECKING:
    from worldviews.errors import ModelError as ModelError
    from worldviews.errors import Unsupported as Unsupported
    from worldviews.experiments.agreement import compare_replications as compare_replications
    from worldviews.experiments.batches import batch_means as batch_means
    from worldviews.experiments.fitting import fit as fit
    from worldviews.experiments.replications import replicate as replicate
    from worldviews.experiments.sweeps import sweep as sweep
    from worldviews.experiments.validation import validate as validate
    from worldviews.experiments.warmup import suggest_warmup as suggest_warmup
    from worldviews.harness.audit import audit as audit
    from worldviews.harness.compare.comparison import compare as compare
    from worldviews.harness.compare.diff import diff as diff
    from worldviews.harness.compare.verdict import Verdict as Verdict
    from worldviews.harness.fuzz.fuzzing import fuzz as fuzz
    from worldviews.harness.golden import check_golden as check_golden
    from worldviews.harness.golden import record_golden as record_golden
    from worldviews.harness.ties import explore_ties as explore_ties
    from worldviews.model import Breakdown as Breakdown
    from worldviews.model import BySource as BySource
    from worldviews.model import Duration as Duration
    from worldviews.model import Model as Model
    from worldviews.model import Profile as Profile
    from worldviews.model import Shifts as Shifts
    from worldviews.model import Source as Source
    from worldviews.model import Station as Station
    from worldviews.model import load as load
    from worldviews.model import loads as loads
    from worldviews.programs import program as program
    from worldviews.runner import Result as Result
    from worldviews.runner import run as run
    from worldviews.stats.estimates import Estimate as Estimate
    from worldviews.trace.reading import read_trace as read_trace
    from worldviews.trace.records import Record as Record
    from worldviews.trace.trace import Trace as Trace
    from worldviews.views.by_hand import hand_table as hand_table
    from worldviews.views.report import write_report as write_report

__version__ = "0.3.0"

# The module that defines each public name. A name is imported only when it is first used, so that
# `worldviews --help` does not wait for numpy.
_MODULE_OF = {
    "ModelError": "errors",
    "Unsupported": "errors",
    "compare_replications": "experiments.agreement",
    "batch_means": "experiments.batches",
    "Estimate": "stats.estimates",
    "replicate": "experiments.replications",
    "fit": "experiments.fitting",
    "validate": "experiments.validation",
    "sweep": "experiments.sweeps",
    "suggest_warmup": "experiments.warmup",
    "compare": "harness.compare.comparison",
    "Verdict": "harness.compare.verdict",
    "diff": "harness.compare.diff",
    "audit": "harness.audit",
    "fuzz": "harness.fuzz.fuzzing",
    "record_golden": "harness.golden",
    "check_golden": "harness.golden",
    "explore_ties": "harness.ties",
    "Breakdown": "model",
    "BySource": "model",
    "Duration": "model",
    "Model": "model",
    "Profile": "model",
    "Shifts": "model",
    "Source": "model",
    "Station": "model",
    "load": "model",
    "loads": "model",
    "hand_table": "views.by_hand",
    "write_report": "views.report",
    "program": "programs",
    "Result": "runner",
    "run": "runner",
    "Record": "trace.records",
    "Trace": "trace.trace",
    "read_trace": "trace.reading",
}

__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'worldviews' has no attribute {name!r}")
    value = getattr(import_module(f"worldviews.{_MODULE_OF[name]}"), name)
    globals()[name] = value  # later uses find the name without calling this function
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULE_OF})
