"""The published problems: each stored plan has the cost that an independent method found for it."""

import csv
import json
import tomllib

import pytest

import momentsdp as ms
from tests.support.as_written import AsWritten
from tests.support.helpers import ROOT

FOLDER = ROOT / "benchmarks" / "models" / "published"
INDEX = json.loads((FOLDER / "index.json").read_text())


@pytest.mark.parametrize("name", INDEX)
def test_the_stored_plan_costs_the_best_known_value(name):
    rows = list(csv.DictReader((FOLDER / f"{name}.plan.csv").read_text().splitlines()))
    plan = {column: [float(row[column]) for row in rows if row[column]] for column in rows[0] if column != "t"}
    best = pytest.approx(INDEX[name]["best"], rel=1e-8)
    assert AsWritten(tomllib.loads((FOLDER / f"{name}.toml").read_text()), FOLDER, 1e-7).replay(plan)[0] == best
    checked = ms.check(ms.load(FOLDER / f"{name}.toml"), FOLDER / f"{name}.plan.csv")
    assert checked.objective == best
