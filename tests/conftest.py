import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["COLUMNS"] = "80"  # some commands fit their output to the terminal

# Many tests start Python afresh. Each start would compile the package's source, unless bytecode may be kept,
# and would start a pool of threads for linear algebra, though the tests already use every core.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="Fail the run if any test is skipped.")


def pytest_sessionfinish(session):
    if not session.config.getoption("--fail-on-skip") or session.exitstatus != pytest.ExitCode.OK:
        return
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter.stats.get("skipped"):
        reporter.write_line("\nThe run fails, because --fail-on-skip allows no skipped test.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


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
