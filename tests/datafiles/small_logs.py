"""Random small logs, in which small whole numbers often add up by chance.

Run this file with a count to measure how many clean logs are refused.
"""

import random
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

from worldviews import Duration, ModelError

NAMES = ("Ann", "Bob", "Cy", "Max", "Di", "Ed", "Flo", "Min", "Hal", "Ida", "Jo", "Kit", "Lou", "Mo")
DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

# Each gives the cell of row n.
COLUMNS = {
    "running number": lambda rng, n: n + 1,
    "ticket": lambda rng, n: 100 + 3 * n + rng.randrange(3),
    "random number": lambda rng, n: rng.randrange(10_000, 99_999),
    "code": lambda rng, n: f"C{n:03}",
    "day": lambda rng, n: f"2024-03-{1 + n // 4:02}",
    "date and time": lambda rng, n: f"01.03.2024 {8 + n // 6:02}:{n % 6}{rng.randrange(10)}",
    "time": lambda rng, n: f"{8 + n // 6:02}:{n // 2 % 3 * 2}0",
    "weekday": lambda rng, n: DAYS[n // 3 % 7],
    "clerk": lambda rng, n: rng.choice(NAMES[:3]),
    "name": lambda rng, n: NAMES[n % 14] + "a" * (n // 14),
    "address": lambda rng, n: rng.choice(["", f"{rng.randint(1, 99)} "]) + rng.choice(["Mill Lane", "Quay"]),
    "wait": lambda rng, n: rng.randrange(5),
    "note": lambda rng, n: rng.choice([""] * 12 + ["jam", "total loss", "room 4", "mean dog"]),
    "rating": lambda rng, n: rng.choice(["", 1, 2, 3, 4, 5]),
}
VALUES = (
    lambda rng: rng.randint(0, 3),
    lambda rng: rng.randint(1, 6),
    lambda rng: rng.randint(1, 30),
    lambda rng: 5 * rng.randint(1, 6),
    lambda rng: rng.randint(1, 8) / 2,
    lambda rng: round(rng.expovariate(0.4)),
    lambda rng: round(rng.expovariate(0.3), 1),
    lambda rng: round(rng.lognormvariate(1, 1), 2),
)


def clean_log(rng, columns=COLUMNS):
    """The lines of a log without totals, and the values in its column `minutes`, which is the last."""
    names = rng.sample(sorted(columns), rng.randint(0, 3))
    value = rng.choice(VALUES)
    values = tuple(value(rng) for _ in range(rng.choice([rng.randint(3, 10), rng.randint(5, 40)])))
    blank_rows = rng.choice([0, 0, 0, 0.1])
    lines = [",".join([*names, "minutes"])]
    for n, minutes in enumerate(values):
        lines.append(",".join(str(cell) for cell in [*(columns[name](rng, n) for name in names), minutes]))
        if rng.random() < blank_rows:
            lines.append("")
    return lines, values


def outcomes(count, path):
    """How many clean logs are read, read with a warning, misread or refused."""
    rng, found = random.Random(1), Counter()
    for _ in range(count):
        lines, values = clean_log(rng)
        path.write_text("\n".join(lines))
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                read = Duration(dist="sequence", file=path, column="minutes").values
            except ModelError:
                found["refused"] += 1
                continue
        if read != values:
            found["misread"] += 1
        else:
            found["warned" if warned else "read"] += 1
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(dict(outcomes(int(sys.argv[1]), Path(folder, "log.csv"))))
