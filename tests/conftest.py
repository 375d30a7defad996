import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["COLUMNS"] = "80"  # some commands fit their output to the terminal


@pytest.fixture
def cli(capsys):
    """Run the command line in this process. Returns its exit status, standard output and standard error."""
    from worldviews.cli import main

    def invoke(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return ending.value.code or 0, out, err

    return invoke
