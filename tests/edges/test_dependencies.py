"""One small job for each dependency. CI also runs this on the lowest versions that pyproject.toml allows."""

import pytest

import momentsdp as ms
from tests.support.helpers import EXPECTED


@pytest.mark.parametrize(("solver", "form"), [("clarabel", "reduced"), ("highs", "diagonal"), ("picos", "reduced")])
def test_the_conic_solvers(solver, form):
    assert ms.relax(ms.load("inventory-12"), form=form).solve(solver).certified == pytest.approx(112)


@pytest.mark.parametrize("name", ["fishing-60", "knight-two-rooks", "three-variables"])
def test_searches_and_exact_replays(name):
    result = ms.solve(ms.load(name))
    assert (result.status, result.objective) == ("optimal", pytest.approx(EXPECTED[name]["optimum"]))


def test_files_pictures_and_text(folder):
    ms.load("inventory-12").save("m.toml")
    sdp = ms.relax(ms.load("m.toml"))
    sdp.write("a.mat")
    ms.convert("a.mat", "a.dat-s")
    assert "12 of size 4" in sdp.explain()
    assert ms.solve(ms.load("m.toml")).plot("a.png").axes


def test_local_workers():
    assert ms.batch("inventory-12")[0]["objective"] == 112
