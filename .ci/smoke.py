"""Uses each library once, through the installed package. It writes into the working folder.

Its argument is the kernel to compare `process` with.
"""

import subprocess
import sys
from pathlib import Path

import openpyxl

import worldviews

book = openpyxl.Workbook()
for row in (["minutes"], [1.5], [2.5], [3]):
    book.active.append(row)
book.save("work.xlsx")
Path("desk.toml").write_text(
    """until = 200
    sources.jobs = { interarrival = { dist = "gamma", mean = 3, sd = 2 }, to = "desk" }
    stations.desk.service = { dist = "empirical", file = "work.xlsx" }"""
)
model = worldviews.load("desk.toml")
assert model.stations["desk"].service.values == (1.5, 2.5, 3)
assert worldviews.loads(model.to_toml()) == model

# An outside program is ended through psutil. This one leaves a child that holds its output open.
worldviews.run(model, trace="right.csv")
assert worldviews.compare(model, ["cmd:sh -c 'sleep 600 & cat right.csv'"]).identical

for line in (
    "--help",
    "run --help",
    "run desk.toml --replications 4 --workers 2",
    f"compare desk.toml --kernels process,{sys.argv[1]} --audit",
    "report desk.toml -o desk.html",
    "golden record desk.toml --out golden.json",
    "golden check golden.json",
    "theory mm1",
    "ties bank-teller",
    "fuzz --models 10",
):
    subprocess.run([sys.executable, "-m", "worldviews", *line.split()], check=True)
