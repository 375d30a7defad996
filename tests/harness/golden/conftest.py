import numpy as np
import pytest


@pytest.fixture
def other_library(monkeypatch):
    """Call it to move to a machine whose logarithm differs in the last bit for one number in eight."""

    def log(u, sound=np.log):
        values = sound(u)
        return np.where(np.asarray(u).view(np.int64) >> 8 & 7, values, np.nextafter(values, 0))

    return lambda: monkeypatch.setattr(np, "log", log)
