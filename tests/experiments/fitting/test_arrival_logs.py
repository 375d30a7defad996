"""`fit` on made-up logs whose hours and rates are known."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from worldviews import ModelError, fit

MONDAY = datetime(2024, 3, 4)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def saved(tmp_path):
    def save(cells, header="t"):
        (tmp_path / "log.csv").write_text("\n".join([header, *map(str, cells)]) + "\n")
        return tmp_path / "log.csv"

    return save


def moment(day, hour):
    return MONDAY + timedelta(days=day, hours=hour)


def poisson(rng, spans, per_hour, step=1):
    """Arrivals in spans of (day, from hour, to hour), on a clock that goes in steps of seconds."""
    moments = []
    for day, start, end in spans:
        seconds = rng.uniform(start * 3600, end * 3600, rng.poisson(per_hour * (end - start)))
        moments += [moment(day, 0) + timedelta(seconds=second // step * step) for second in seconds]
    return sorted(moments)


def observed(result):
    def read(text):
        return datetime.strptime(text, "%Y-%m-%d %H:%M")

    return [(read(span["from"]), read(span["to"])) for span in result.to_dict()["observed"]]


STUDIES = {
    "other hours each day": ([(0, 8.5, 9), (1, 10.5, 11), (2, 13.5, 14), (3, 15.5, 16)], 120),
    "hours that overlap": ([(0, 8, 10), (1, 9, 12), (2, 11.5, 13), (3, 8.5, 9.5), (7, 12, 15)], 156),
    "from the half hour": ([(day, 8.5, 11) for day in range(5)], 60),
    "two spans a day": ([(0, 8, 9), (0, 14, 15), (1, 9, 10), (1, 12, 13), (2, 10, 11), (2, 15, 16)], 100),
    "short Saturdays": ([(day, 9, 13 if day % 7 == 5 else 18) for day in range(14) if day % 7 < 6], 20),
    "nights": ([(day, 22, 30) for day in range(5)], 30),
    "round the clock with an outage": ([(0, 11, 82), (5, 15, 100)], 20),
    "a slow desk on weekdays": ([(day, 9, 17) for day in range(28) if day % 7 < 5], 2),
}


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize("study", STUDIES)
def test_a_rate_is_the_arrivals_over_the_time_observed(rng, saved, study, step):
    spans, per_hour = STUDIES[study]
    moments = poisson(rng, spans, per_hour, step)
    result = fit(saved(moments))
    hours = sum(end - start for _, start, end in spans)
    # The arrivals cannot place an edge more closely than a few gaps.
    leeway = timedelta(hours=min(6 / per_hour, 0.5))
    for (first, last), (day, start, end) in zip(observed(result), spans, strict=True):
        assert abs(first - moment(day, start)) <= leeway and abs(last - moment(day, end)) <= leeway
    assert result.to_dict()["rate"] * 60 == pytest.approx(len(moments) / hours, rel=0.005)
    assert result.to_dict()["steady_rate_p"] > 0.01
    profile = result.profile
    assert sum(profile.expected) / sum(profile.periods) * 60 == pytest.approx(per_hour, rel=0.15)


def test_each_period_is_averaged_over_the_days_that_observed_it(rng, saved):
    early = poisson(rng, [(0, 8.5, 9), (1, 8.5, 9)], 200)
    late = poisson(rng, [(0, 9, 10), (1, 9, 10), (2, 9, 10)], 60)
    result = fit(saved(sorted(early + late)), every=60)
    assert result.profile.periods == (30, 60)
    assert result.profile.expected == pytest.approx((len(early) / 2, len(late) / 3), rel=0.001)
    assert result.line.startswith("profile") and "time 0 is 8:30" in str(result)


def test_the_hours_are_told_and_can_be_given(rng, saved, cli):
    moments = poisson(rng, [(0, 9, 10), (1, 9, 10), (3, 9, 10)], 100)
    log = saved(moments)
    out = cli("fit", log)[1]
    assert "9:00 to 10:00 3 2024-03-04, 2024-03-05, 2024-03-07" in " ".join(out.split())
    assert "Left out: 1 day" in out and "--observed" in out
    found = json.loads(cli("fit", log, "--observed", "8:00-10:00", "--json")[1])
    assert found["rate"] == pytest.approx(len(moments) / 360) and found["profile"]["expected"][0] == 0
    for spans, words in [
        ("9:30-10", "leaves out"),
        ("morning", "such as 8:30"),
        ("9-12,10-11", "follow one"),
    ]:
        status, _, err = cli("fit", log, "--observed", spans)
        assert status == 2 and words in err


def test_a_daily_break_has_no_arrivals_in_the_profile_and_a_warning(rng, saved):
    result = fit(
        saved(poisson(rng, [(day, *hours) for day in range(4) for hours in ((9, 12), (13, 15))], 40))
    )
    assert [mean == 0 for mean in result.profile.expected] == [False] * 3 + [True] + [False] * 2
    assert "12:00 to 13:00" in result.warnings[0]


def test_a_slow_day_keeps_its_hours(rng, saved):
    moments = poisson(rng, [(day, 8, 18) for day in range(5)], 40) + poisson(rng, [(5, 8, 18)], 3)
    assert observed(fit(saved(moments)))[-1] == (moment(5, 8), moment(5, 18))


def test_empty_days_count_where_arrivals_are_rare(rng, saved):
    result = fit(saved(poisson(rng, [(0, 0, 24 * 400)], 0.5 / 24)), unit="days")
    assert result.duration.mean == pytest.approx(2, rel=0.15)
    assert "too few arrivals to show its hours" in result.warnings[0]


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize(("minutes_on", "per_hour"), [(40, 60), (40, 200), (50, 150)])
def test_short_breaks_that_cannot_be_told_from_lulls_are_warned_of(rng, saved, step, minutes_on, per_hour):
    spans = [(day, hour, hour + minutes_on / 60) for day in range(3) for hour in (8, 9, 10, 11)]
    assert "the rate is too low" in fit(saved(poisson(rng, spans, per_hour, step))).warnings[0]


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize("days", [1, 5])
def test_half_hours_here_and_there_at_a_slow_counter(rng, saved, step, days):
    starts = [(day, 8 + day / 2 + later) for day in range(days) for later in (0, 2 + day % 2, 5.5)]
    moments = poisson(rng, [(day, start, start + 0.5) for day, start in starts], 40, step)
    rate = fit(saved(moments)).to_dict()["rate"]
    # Each of a span's two edges is in doubt by a gap or so, and a span has 20 gaps.
    assert rate == pytest.approx(len(moments) / (30 * len(starts)), rel=0.1)


def test_a_quiet_night_is_not_taken_as_closed_without_a_word(rng, saved):
    per_hour = [1, 0.5, 0, 0, 0, 0.5, 1, 2, *[6] * 12, 4, 3, 2, 1]
    moments = [time for hour in range(24) for time in poisson(rng, [(0, hour, hour + 1)], per_hour[hour])]
    log = saved(moments)
    assert any("--observed 0:00-24:00" in warning for warning in fit(log).warnings)
    assert fit(log, observed="0:00-24:00").to_dict()["rate"] == pytest.approx(len(moments) / 1440)
    assert fit(saved(poisson(rng, [(0, 6, 24), (1, 6, 24)], 30))).warnings == []


@pytest.mark.parametrize("step", [900, 3600])
def test_a_coarse_clock_gives_a_profile(rng, saved, step):
    moments = poisson(rng, [(day, 9, 17) for day in range(5)], 30, step)
    result = fit(saved(moments))
    assert result.line.startswith("profile") and result.profile.periods == (60,) * 8
    assert sum(result.profile.expected) == pytest.approx(len(moments) / 5)


def test_plain_numbers_are_observed_from_their_beginning_or_as_given(rng):
    day = np.sort(rng.uniform(0, 480, 240))
    assert fit(day + 480, arrivals=True).duration.mean == pytest.approx(2, rel=0.02)
    both = np.append(day, np.sort(rng.uniform(1440, 1920, 240)))
    assert "--observed" in fit(both, arrivals=True).warnings[0]
    assert fit(both, observed="0-480,1440-1920").line == 'interarrival = { dist = "exponential", mean = 2 }'


@pytest.mark.parametrize("hours", [(9, 17), (0, 24)])
@pytest.mark.parametrize("dated", [False, True])
def test_a_log_in_order_of_leaving_holds_arrivals(rng, saved, hours, dated):
    moments = poisson(rng, [(0, *hours)], 30)
    moments.sort(key=lambda arrival: arrival + timedelta(minutes=rng.exponential(20)))
    result = fit(saved(moments if dated else [arrival.time() for arrival in moments]))
    assert result.duration.mean == pytest.approx(2, rel=0.15) and result.line.startswith("interarrival")
    assert "Taken as arrival times" in str(result) and "--durations" in str(result)


@pytest.mark.parametrize("seed", range(10))
def test_sorted_durations_are_a_question(seed):
    rng = np.random.default_rng(seed)
    draws = [rng.exponential(3, 60), rng.lognormal(1, 0.5, 60), rng.normal(10, 2, 60), rng.uniform(2, 5, 60)]
    for values in draws:
        for ordered in (np.sort(values), np.sort(values)[::-1]):
            with pytest.raises(ModelError, match="give --arrivals or --durations"):
                fit(ordered.round(1))


def test_a_name_settles_a_doubt_and_a_name_against_the_values_raises_one(rng, saved):
    durations = rng.exponential(3, 60).round(1)
    result = fit(saved(np.sort(durations), "ServiceMinutes"))
    assert result.line.startswith("service") and "--arrivals" in str(result)
    assert result.warnings == [
        "the values are sorted, so whether successive ones are independent cannot be tested"
    ]
    assert fit(saved(480 + durations.cumsum().round(1), "arrived")).line.startswith("interarrival")
    assert fit(saved(durations, "inter-arrival")).line.startswith("service")
    for values, name in ((durations, "arrival"), (np.linspace(0, 5, 51).round(1), "duration")):
        with pytest.raises(ModelError, match="yet the column's name"):
            fit(saved(values, name))


def test_times_of_day_in_no_order_are_neither_fitted_as_durations_nor_mixed_unasked(rng, saved):
    times = [arrival.time() for arrival in poisson(rng, [(0, 9, 17), (1, 9, 17), (2, 9, 17)], 10)]
    with pytest.raises(ModelError, match="sort = true if all are of one day"):
        fit(saved(times))
    with pytest.raises(ModelError, match="look like times of day"):
        fit(saved(rng.permutation(times)))


def test_a_sort_without_dates_is_for_one_day_only(rng, saved):
    times = [arrival.time() for arrival in poisson(rng, [(0, 8, 10), (1, 9.5, 12)], 60)]
    assert "sorted as those of one day" in str(fit(saved(times)))
    assert "sorted as" not in str(fit(saved(sorted(times))))
    days = np.concatenate([rng.exponential(2, 60).cumsum().round(2) for _ in range(4)])
    with pytest.raises(ModelError, match="sort = true if all are of one day"):
        fit(saved(days), arrivals=True)


def test_arrivals_that_long_stays_have_shuffled_are_a_question(rng, saved):
    moments = poisson(rng, [(0, 13, 15)], 60)
    moments.sort(key=lambda arrival: arrival + timedelta(minutes=rng.exponential(45)))
    with pytest.raises(ModelError, match="they tend to rise"):
        fit(saved(f"{arrival:%I:%M:%S}" for arrival in moments))
    with pytest.raises(ModelError, match="look like times of day, yet the column's name"):
        fit(saved([arrival.time() for arrival in moments], "Service Time"))


def test_numbers_that_may_be_dates_are_warned_of(rng, saved):
    moments = poisson(rng, [(0, 9, 11), (1, 9, 11)], 60)
    log = saved([(arrival - datetime(1899, 12, 30)) / timedelta(days=1) for arrival in moments], "arrived")
    assert "dates=serial" in fit(log).warnings[0]
    assert fit(log, dates="serial").to_dict()["rate"] == pytest.approx(len(moments) / 240)


def test_an_empty_column_is_refused_as_such(saved):
    with pytest.raises(ModelError, match="is empty"):
        fit(saved(["a,"] * 9, "desk,arrived"), "arrived")
