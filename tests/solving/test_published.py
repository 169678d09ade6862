"""Published problems, against their best known plans. How quickly they are solved is for the benchmarks."""

import json
import tomllib

import pytest

import momentsdp as ms
from momentsdp.examples import example_names
from tests.support.as_written import AsWritten
from tests.support.helpers import EXPECTED, ROOT, example_document

MODELS = ROOT / "benchmarks" / "models"
CASES = {
    name: (index.parent / f"{name}.toml", case)
    for index in sorted(MODELS.glob("*/index.json"))
    for name, case in json.loads(index.read_text()).items()
}
BUNDLED = [name for name in example_names() if name not in EXPECTED]
QUICK = ("lotka-fishing-dwell", "four-reservoirs", "lead-time-inventory")


@pytest.mark.parametrize("name", [name for name, (path, _) in CASES.items() if path.with_suffix(".plan.csv").exists()])
def test_check_gives_the_best_known_cost(name):
    path, case = CASES[name]
    found = ms.check(ms.load(path), path.with_suffix(".plan.csv"))
    assert (found.status, found.objective) == ("feasible", pytest.approx(case["best"], rel=1e-8, abs=1e-12))


def test_check_names_the_stage_that_breaks_a_dwell_time(command):
    found = command.json("check", "lotka-fishing-dwell", MODELS / "control" / "lotka-fishing.plan.csv", status=3)
    assert found["status"] == "infeasible"
    assert (found["violations"][0]["stage"], "min_down" in found["violations"][0]["what"]) == (21, True)


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_example_is_the_published_model(name):
    assert example_document(name) == tomllib.loads(CASES[name][0].read_text())


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in BUNDLED]
)
def test_solve_reaches_the_best_known_plan(name):
    result, best = ms.solve(ms.load(name), gap=1e-4, time_limit=120), CASES[name][1]["best"]
    sign = -1 if example_document(name).get("sense") == "max" else 1
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.bound is None or sign * (result.bound - best) <= 1e-6 * abs(best)
    assert result.status == "optimal" or name not in QUICK
    assert AsWritten(example_document(name), tolerance=1e-6).cost_of(result.plan) == pytest.approx(result.objective)
