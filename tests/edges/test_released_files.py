"""Release 0.1.0 wrote or read the files in released/, and the solutions are CSDP's. They must open for good."""

import json
import shutil
from pathlib import Path

import pytest

import momentsdp as ms

# By enumeration; and by hand: fill once, by the u that minimises 1.2 + 0.1 u^2 + (u - 1)^2 + (0.9 u - 1)^2.
OPTIMA = {"plant": 12.05, "tank": 3.2 - 1.9**2 / 1.91}


@pytest.fixture(autouse=True)
def released(folder):
    shutil.copytree(Path(__file__).parent / "released", folder, dirs_exist_ok=True)


@pytest.mark.parametrize("name", OPTIMA)
def test_model_files(name):
    result = ms.solve(ms.load(f"{name}.toml"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(OPTIMA[name]))


@pytest.mark.parametrize("name", ["plant.dat-s", "plant.cbf", "tank.dat-s"])
def test_exports_with_their_maps_and_solutions(name):
    model = Path(name).stem
    result = ms.recover(name, f"{model}.sol")
    assert (result.status, result.objective) == ("optimal", pytest.approx(OPTIMA[model]))
    assert "afresh" not in result.message, "the solution was not used"


def test_a_journals_jobs_are_skipped_whatever_the_threads(command, folder):
    before = (folder / "journal.jsonl").read_text()
    models = "plant.toml", "tank.toml", "inventory-12", "knight-two-rooks"
    results = command.json("batch", *models, "-o", "journal.jsonl", "--threads", 2, "--sparsity", "auto")["results"]
    rows = "--rows", "rows.csv", "--all", "--time-limit", 60
    results += command.json("batch", "plant.toml", *rows, "-o", "journal.jsonl")["results"]
    assert (folder / "journal.jsonl").read_text() == before
    assert results == list(map(json.loads, before.splitlines()))
