"""Random numbers, state between runs, resuming, and the modules beside a program."""

import json
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import worldviews
from worldviews import ModelError, program
from worldviews.engines import Streams, Tally
from worldviews.programs import programs_of

HERE = Path(__file__).parent


def drawing(draw, view="event", until=3):
    @program(view, until=until)
    def draws(engine, streams, log, scale=1):
        def step():
            seen.add(value := scale * draw())
            log.record("draw", value=value)
            engine.schedule(1, step)

        seen = Tally()
        engine.schedule(1, step)
        return {"seen": seen}

    return draws


def from_both():
    return random.random() + np.random.random()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", [lambda: random.random(), lambda: np.random.random()])
def test_the_global_generators_follow_the_seed_and_the_replication(draw):
    def means(**options):
        return worldviews.replicate(drawing(draw), 6, **options).values["seen.mean"]

    assert means() == means(workers=2)
    assert len({*means(), *means(seed=2)}) == 12


def test_the_caller_s_generators_are_put_back_even_after_a_mistake():
    random.seed(5)
    np.random.seed(5)
    worldviews.run(drawing(from_both))
    with pytest.raises(ModelError, match="ZeroDivision"):
        worldviews.run(drawing(lambda: from_both() / 0))
    assert from_both() == random.Random(5).random() + np.random.RandomState(5).random()


def test_programs_that_run_in_turns_or_in_threads_keep_their_own_draws(monkeypatch):
    monkeypatch.setattr("worldviews.trace.recorder.CHUNK", 1024)
    one, other = (drawing(from_both, view, until=9000) for view in ("event", "three-phase"))
    assert worldviews.compare([one, other]).identical
    with ThreadPoolExecutor(2) as threads:
        assert worldviews.replicate(one, 2, executor=threads).values == worldviews.replicate(one, 2).values


@pytest.mark.parametrize("kind", ["random", "numpy"])
def test_named_generators_depend_on_the_seed_the_replication_and_the_name(kind):
    def first(seed, replication, name):
        return getattr(Streams(seed, replication), kind)(name).random()

    assert len({first(1, 0, "a"), first(2, 0, "a"), first(1, 1, "a"), first(1, 0, "b")}) == 4
    named = getattr(Streams(), kind)
    named("b").random()
    assert named("a").random() == first(1, 0, "a") != named("a").random()
    assert first(1, 0, "a") != pytest.approx(Streams().uniforms("a")())


def test_run_and_sweep_blame_a_seed_parameter():
    @program("event")
    def seeded(engine, streams, log, seed=7, scale=1):
        value = scale * random.Random(seed).random()
        return {"value": lambda: value}

    for result in (worldviews.replicate(seeded, 2), worldviews.sweep(seeded, {"scale": [1, 2]}, 2)):
        assert "same figures. The likely cause is the program's own parameter seed" in str(result)
    assert "same figures" not in str(worldviews.sweep(drawing(from_both), {"scale": [0, 1]}, 2))


@pytest.mark.parametrize("workers", [1, 2])
def test_state_between_runs_gets_a_warning(workers):
    generator = np.random.default_rng(1)
    keeping = drawing(lambda: generator.random())
    with pytest.warns(UserWarning, match="keeps state between runs"):
        worldviews.replicate(keeping, 3, workers=workers)
    with pytest.warns(UserWarning, match="keeps state between runs"):
        worldviews.sweep(keeping, {"scale": [1, 2]}, 2, workers=workers)


def test_a_command_prints_that_warning(cli, tmp_path):
    (tmp_path / "m.py").write_text(
        "import worldviews\nruns = []\n@worldviews.program('event')\ndef f(engine, streams, log):\n"
        "    engine.schedule(1, runs.append, 1)\n    return {'runs': lambda: len(runs)}"
    )
    status, out, err = cli("run", tmp_path / "m.py", "--replications", 2, "--json")
    assert (status, json.loads(out)["replications"]) == (0, 2)
    assert err.startswith("warning: the program f keeps state") and "runs = 1, and gives 3" in err


def test_resuming_goes_by_what_each_variant_gives(tmp_path):
    data, out = tmp_path / "price.txt", tmp_path / "runs.jsonl"

    @program("event")
    def priced(engine, streams, log, rush=False, rule=len):
        return {"price": lambda: float(data.read_text()) if rush else 1}

    def resumed(price):
        data.write_text(price)
        return worldviews.sweep(priced, {"rush": [False, True]}, 2, out=out).resumed

    assert (resumed("3"), resumed("3.0000000000001")) == (0, 4)
    stored = out.read_bytes()
    with pytest.raises(
        ModelError, match=r"cannot be resumed, since replication 1 gave price = 3\.0, and gives 4"
    ):
        resumed("4")
    assert out.read_bytes() == stored


def test_a_journal_with_digests_of_code_resumes(tmp_path):
    out = shutil.copy(HERE / "journal-0.2.0.jsonl", tmp_path)
    inventory = programs_of("inventory.py")
    with pytest.raises(ModelError, match=r"settings\.s was 20 and is now 30"):
        worldviews.replicate(inventory.replace(s=30), 3, until=6, out=out)
    result = worldviews.replicate(inventory, 3, until=6, out=out)
    assert (result.resumed, result.values) == (2, worldviews.replicate(inventory, 3, until=6).values)


@pytest.mark.filterwarnings("error")
def test_such_a_journal_of_unseeded_draws_resumes_with_a_warning(tmp_path):
    out = shutil.copy(HERE / "journal-0.2.0-unseeded.jsonl", tmp_path)
    with pytest.raises(ModelError, match="cannot be resumed"):
        worldviews.replicate(drawing(lambda: 0.5), 3, out=out)
    with pytest.warns(UserWarning, match="cannot be checked"):
        assert worldviews.replicate(drawing(from_both), 3, out=out).resumed == 2


MODEL = """
import worldviews
import gap_settings

@worldviews.program("event")
def gaps(engine, streams, log):
    import gap_rules.late
    return {"early": lambda: gap_settings.GAP, "late": lambda: gap_rules.late.GAP}
"""


def test_two_files_each_get_their_own_siblings(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for gap in (1, 2):
        folder = tmp_path / str(gap)
        (folder / "gap_rules").mkdir(parents=True)
        (folder / "model.py").write_text(MODEL)
        (folder / "gap_settings.py").write_text(f"GAP = {gap}")
        (folder / "gap_rules" / "__init__.py").write_text("")
        (folder / "gap_rules" / "late.py").write_text("from gap_settings import GAP")
    loaded = {gap: programs_of(tmp_path / str(gap) / "model.py") for gap in (1, 2)}
    for gap, workers in [(2, 1), (1, 1), (2, 2), (1, 2)]:
        values = worldviews.replicate(loaded[gap], 1, workers=workers).values
        assert (values["early"], values["late"]) == ((gap,), (gap,))


HOLDING_GLOBAL_GENERATORS = """
from random import expovariate, random
from numpy.random import exponential
import worldviews

@worldviews.program("event")
def draws(engine, streams, log):
    drawn = {"a": expovariate(1), "b": random(), "c": exponential()}
    print("a script prints")
    return {name: lambda value=value: value for name, value in drawn.items()}
"""


@pytest.mark.filterwarnings("error")
def test_functions_imported_from_random_are_seeded_on_workers(tmp_path):
    file = tmp_path / "imported.py"
    file.write_text(HOLDING_GLOBAL_GENERATORS)
    alone = worldviews.replicate(file, 4).values
    assert [len(set(alone[name])) for name in "abc"] == [4, 4, 4]
    assert worldviews.replicate(file, 4, workers=2).values == alone


def test_what_a_program_prints_does_not_spoil_json_even_on_spawned_workers(tmp_path):
    file = tmp_path / "printing.py"
    # With a second thread, workers are spawned and not forked.
    thread = "import threading; threading.Thread(target=threading.Event().wait, daemon=True).start()"
    file.write_text(f"{HOLDING_GLOBAL_GENERATORS}\n{thread}\n")
    command = ["worldviews", "run", file, "--json", "--replications", "2", "--workers", "2"]
    done = subprocess.run(
        [sys.executable, "-m", *command],
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(done.stdout)["replications"] == 2
    assert "a script prints" in done.stderr
    assert "warning" not in done.stderr


def test_a_function_of_random_among_the_settings_does_not_repeat_the_global_draws():
    @program("event")
    def twins(engine, streams, log, draws=[random.uniform]):  # noqa: B006
        gap = draws[0](0, 1) - random.uniform(0, 1)
        return {"gap": lambda: gap}

    assert worldviews.run(twins).stats["statistics"]["gap"] != 0


def test_figures_that_are_added_during_the_run_are_not_left_out_in_silence():
    @program("event", until=2)
    def late(engine, streams, log):
        figures = {}
        engine.schedule(1, lambda: figures.update(waits=Tally()))
        return figures

    with pytest.warns(UserWarning, match=r"adds figures such as waits\.count"):
        worldviews.replicate(late, 2)


def test_a_journal_with_digests_resumes_if_the_program_never_repeats_a_run(tmp_path):
    out = shutil.copy(HERE / "journal-0.2.0-unseeded.jsonl", tmp_path)
    with pytest.warns(UserWarning, match="cannot be checked.*other figures each time"):
        assert worldviews.replicate(drawing(np.random.default_rng(1).random), 2, out=out).resumed == 2


def test_a_setting_of_nan_resumes(tmp_path):
    @program("event")
    def unset(engine, streams, log, limit=float("nan")):
        return {"one": lambda: 1}

    worldviews.replicate(unset, 2, out=tmp_path / "runs.jsonl")
    assert worldviews.replicate(unset, 3, out=tmp_path / "runs.jsonl").resumed == 2
