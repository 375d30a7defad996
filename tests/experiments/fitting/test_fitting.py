"""`fit` on samples from numpy's own generators, whose distributions are known."""

import json
import math
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest
from matplotlib.figure import Figure

import worldviews
from worldviews import ModelError, fit, plots
from worldviews.streams import Clock
from worldviews.streams.distributions import inverse_transform


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda rng: rng.exponential(4, 2000), {"dist": "exponential", "mean": 4}),
        (lambda rng: rng.exponential(4, 2000).round(), {"dist": "exponential", "mean": 4}),
        (lambda rng: rng.gamma(2.25, 4 / 3, 4000) * 1e6, {"dist": "gamma", "mean": 3e6, "sd": 2e6}),
        (lambda rng: rng.lognormal(0, 0.6, 2000).round(1), {"dist": "lognormal", "mean": 1.197, "sd": 0.788}),
        (lambda rng: 5 * rng.weibull(2.2, 4000), {"dist": "weibull", "shape": 2.2, "scale": 5}),
        (lambda rng: rng.normal(10, 2, 2000), {"dist": "normal", "mean": 10, "sd": 2}),
        (lambda rng: rng.uniform(2, 5, 500), {"dist": "uniform", "low": 2, "high": 5}),
        (lambda rng: rng.triangular(2, 3, 8, 2000), {"dist": "triangular", "low": 2, "mode": 3, "high": 8}),
    ],
)
def test_the_distribution_that_made_the_data_is_found(rng, draw, truth):
    result = fit(draw(rng))
    found = tomllib.loads(result.line)["service"]
    assert found.pop("dist") == truth.pop("dist") and found == pytest.approx(truth, rel=0.06)
    assert result.warnings == []


def test_when_nothing_fits_the_line_reads_the_file(rng, tmp_path, cli):
    values = np.where(rng.random(300) < 0.5, rng.normal(2, 0.3, 300), rng.normal(9, 1, 300)).round(2)
    path = tmp_path / "log.csv"
    path.write_text("id,took\n" + "".join(f"{n},{value}\n" for n, value in enumerate(values)))
    status, out, err = cli("fit", path, "--column", "took", "--plot", tmp_path / "qq.png")
    assert status == 0 and "Nothing fits" in out and "300 values" in err
    model = worldviews.loads(f"[sources.a]\nto = 'x'\n[stations.x]\n{out.splitlines()[-1]}")
    assert model.stations["x"].service == worldviews.Duration(dist="empirical", values=values)
    assert (tmp_path / "qq.png").read_bytes().startswith(b"\x89PNG")


def test_correlation_and_drift_are_told(rng):
    draws = rng.exponential(1, 401)
    assert "correlated" in fit(draws[1:] + draws[:-1]).warnings[0]
    assert "drift" in fit(draws * np.linspace(1, 3, 401)).warnings[-1]


def test_a_slip_that_the_fit_ignores_is_told(rng):
    assert "check the greatest" in fit([*rng.exponential(1, 99), 1e7]).warnings[-1]


def test_the_qq_plot_of_a_right_fit_lies_along_the_line(rng):
    points = plots.qq(fit(rng.exponential(4, 500)), figure=Figure()).axes[0].lines[-1].get_xydata()
    assert points[250] == pytest.approx([4 * np.log(2)] * 2, rel=0.15)  # the median


def test_a_log_of_several_days_gives_the_mean_day_as_a_profile(rng, tmp_path, cli):
    counts = {9: (10, 14), 10: (60, 50), 11: (20, 30)}
    moments = sorted(
        datetime(2024, 3, 1 + 3 * day, hour) + timedelta(seconds=int(second))
        for hour, both in counts.items()
        for day, count in enumerate(both)
        for second in rng.integers(0, 3600, count)
    )
    (tmp_path / "log.csv").write_text("date,time\n" + "".join(f"{m.date()},{m.time()}\n" for m in moments))
    found = json.loads(cli("fit", tmp_path / "log.csv", "--column", "date", "--column", "time", "--json")[1])
    assert found["line"] == "profile = { expected = [12, 55, 25], lengths = 60 }"
    assert found["count"] == len(moments) - 2 and found["greatest"] < 120  # no night among the gaps


def test_steady_arrivals_get_a_distribution_of_gaps(rng):
    result = fit(rng.exponential(2, 600).cumsum(), every=200)
    assert result.duration.dist == "exponential" and result.line.startswith("interarrival")
    assert sum(result.profile.expected) == 600 and result.profile.periods[0] == 200


def test_few_or_equal_values():
    assert fit([3] * 40).line == "service = 3"
    assert "too few" in str(fit([3, 1, 4, 1, 5, 9]))
    assert fit([2, 5] * 30).duration.dist == "empirical"
    with pytest.raises(ModelError, match="needs 5 values"):
        fit([1, 2])


def test_advice_on_the_file_says_how_to_give_a_key(tmp_path, cli):
    (tmp_path / "log.csv").write_text("took\n3:25\n1:00\n0:30\n2:10\n0:50\n")
    status, _, err = cli("fit", tmp_path / "log.csv")
    assert status == 2 and 'clock = "m:ss"' in err and "--read KEY=VALUE" in err
    assert json.loads(cli("fit", tmp_path / "log.csv", "--read", "clock=m:ss", "--json")[1])["least"] == 0.5


def by_dist(result):
    return {candidate.duration.dist: candidate for candidate in result.candidates}


@pytest.mark.parametrize("seed", range(8))
def test_a_long_duration_counts_in_every_likelihood(seed):
    # These estimates have closed forms. The longest value is up to 10,000 means out, far past any cancelling.
    rng = np.random.default_rng(seed)
    count = int(rng.choice([100, 1000, 20_000]))
    values = np.append(rng.gamma(3, 1, count), 3 * 10 ** rng.uniform(1.3, 4))
    values = values.round(2) + 0.01 if seed % 2 else values
    result = fit(values)
    found = by_dist(result)
    assert found["exponential"].duration.mean == pytest.approx(values.mean(), rel=0.003)
    assert found["gamma"].duration.mean == pytest.approx(values.mean(), rel=0.003)
    logs = np.log(values)
    assert found["lognormal"].duration.mean == pytest.approx(math.exp(logs.mean() + logs.var() / 2), rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_line_has_the_mean_and_spread_of_the_data_or_a_warning(seed):
    rng = np.random.default_rng(seed)
    values = np.append(rng.exponential(3, 1000), rng.uniform(10, 250)).round(1)
    result = fit(rng.permutation(values))
    drawn = inverse_transform(result.duration, Clock())((np.arange(100_000) + 0.5) / 100_000)
    assert drawn.mean() == pytest.approx(values.mean(), rel=0.05)
    ratio = values.std() / drawn.std()
    if not 1.15 < ratio < 1.25:
        assert any("queues follow the spread" in warning for warning in result.warnings) == (ratio > 1.2)


@pytest.mark.parametrize("seed", range(4))
def test_the_verdict_does_not_depend_on_the_unit(seed):
    rng = np.random.default_rng(seed)
    seconds = np.floor(rng.exponential(rng.uniform(4, 40), 4000).cumsum())
    in_seconds = fit(seconds, arrivals=True)
    assert by_dist(in_seconds)["exponential"].fits
    # The last is what a spreadsheet saves: minutes, cut to a few decimals.
    saved = (seconds / 60).round(2 + seed)
    for times, unit in ((seconds / 60, 60), (seconds / 86_400, 86_400), (saved, 60)):
        found = by_dist(fit(times, arrivals=True))
        for dist, candidate in by_dist(in_seconds).items():
            assert found[dist].fits == candidate.fits
            assert found[dist].distance == pytest.approx(candidate.distance, abs=0.001)
        assert found["exponential"].duration.mean * unit == pytest.approx(np.diff(seconds).mean(), rel=0.005)


def test_gaps_between_times_in_whole_minutes_are_still_exponential(rng):
    # With one arrival a minute, 1 / e of such gaps are 0. Of rounded gaps, 39% would be.
    result = fit(np.floor(rng.exponential(1, 20_000).cumsum()))
    assert (result.duration.dist, result.warnings) == ("exponential", [])
    assert result.duration.mean == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("decimals", [0, 9])
def test_an_empirical_line_without_a_file_is_short_and_keeps_the_distribution(rng, decimals):
    values = np.where(rng.random(10_000) < 0.5, rng.normal(2, 0.3, 10_000), rng.lognormal(3, 1, 10_000))
    values = values.round(decimals)
    line = fit(values).line
    service = worldviews.loads(f"[sources.a]\nto = 'x'\n[stations.x]\n{line}").stations["x"].service
    mean = np.average(service.values, weights=service.weights)
    variance = np.average((np.array(service.values) - mean) ** 2, weights=service.weights)
    assert len(line) < 1200
    assert (mean, math.sqrt(variance)) == pytest.approx((values.mean(), values.std()), rel=0.01)


def test_a_bad_candidate_flattens_no_other_qq_plot(rng):
    result = fit(np.where(rng.random(500) < 0.3, 0, rng.exponential(4, 500)).round(2))
    figure = plots.qq(result, figure=Figure())
    tops = [axes.lines[-1].get_xdata().max() for axes in figure.axes]
    assert max(tops) > 10 * min(tops)
    for axes, top in zip(figure.axes, tops, strict=True):
        assert axes.get_xlim()[1] < 1.1 * top


def test_an_empirical_line_keeps_the_keys_that_chose_its_rows(tmp_path, cli):
    (tmp_path / "log.csv").write_text("desk,took\n" + "A,2\nB,9\nA,\nA,5\n" * 30)
    keys = ["--read", "where.desk=A", "--read", "blank=skip"]
    line = cli("fit", tmp_path / "log.csv", "--column", "took", *keys)[1].splitlines()[-1]
    model = worldviews.loads(f"[sources.a]\nto = 'x'\n[stations.x]\n{line}")
    assert model.stations["x"].service.values == (2, 5) * 30
