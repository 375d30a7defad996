"""Outside kernels made to order."""

import worldviews
from worldviews.testing import ALL_FEATURES


def replaying(change, **declared):
    """A kernel that writes the event kernel's records after `change` has been at them."""

    class Replay:
        features = ALL_FEATURES

        def run(self, model, draws, recorder):
            for record in change(list(worldviews.run(model).trace)):
                recorder.record(*record)

    return type("Replay", (Replay,), declared)
