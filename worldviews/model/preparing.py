"""A model as it is to be run."""

from worldviews.errors import ModelError
from worldviews.model.endings import check_can_end
from worldviews.model.loading import loaded
from worldviews.model.spec import Model
from worldviews.rules import fields
from worldviews.support.files import StrPath


def checked_replication(number: int) -> int:
    return fields.at("replication", fields.whole(0), number)


def prepare(model: Model | StrPath, *, seed: int | None = None, until: float | None = None) -> Model:
    """The model as it is to be run: loaded, with its `seed` and `until` replaced, and able to end."""
    model = loaded(model)
    changes = {key: value for key, value in (("seed", seed), ("until", until)) if value is not None}
    if changes:
        model = model.replace(**changes)
    try:
        check_can_end(model)
    except ModelError as error:
        raise error.in_file(model.file) from None
    return model
