import re
import tomllib

import pytest

from worldviews import Duration, ModelError, Source


class Log:
    """Reads a file's durations or arrival times, and does as the errors advise."""

    def __init__(self, path):
        self.path = path

    def durations(self, content, **keys):
        return Duration(dist="sequence", file=self._saved(content), **keys).values

    def times(self, content, **keys):
        return Source(times={"file": self._saved(content)} | keys, to="a").times

    def advised(self, read, content, **keys):
        """The result after setting the first key that the error names, which must come."""
        with pytest.raises(ModelError) as refusal:
            read(content, **keys)
        advice = re.search(r"""(?:set|as in) (\w+ = (\[[^\]]*\]|"[^"]*"|\w+))""", refusal.value.problem)
        assert advice, refusal.value
        return read(content, **keys | tomllib.loads(advice[1]))

    def _saved(self, content):
        if not isinstance(content, str):
            return content
        self.path.write_text(content.replace(" / ", "\n"), encoding="utf-8")
        return self.path


@pytest.fixture
def log(tmp_path):
    """In the text of a file, ` / ` ends a line."""
    return Log(tmp_path / "log.csv")
