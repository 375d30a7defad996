"""Golden files, which show whether a later version or a changed kernel still gives the same trajectories.

`record_golden` stores models together with digests of their records. `check_golden` runs the models again,
and compares the digests.
"""

from worldviews.harness.golden.checking import GoldenCheck, check_golden
from worldviews.harness.golden.pinning import record_golden

__all__ = ["GoldenCheck", "check_golden", "record_golden"]
