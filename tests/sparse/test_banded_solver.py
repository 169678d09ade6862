"""The banded solver against Clarabel and dense algebra, and how `auto` comes to use it."""

import numpy as np
import pytest
from scipy import sparse

import momentsdp as ms
from momentsdp.backends import registry
from momentsdp.backends.banded import Banded, Grouping
from momentsdp.backends.base import Limits
from momentsdp.conic.program import ConicProgram, pack_triangles, unpack_triangles
from tests.support.helpers import model_from

PENDULUM = {
    "horizon": 8,
    "stage_cost": "x**2 + 0.1*u**2",
    "states": {"x": {"initial": 1, "min": -2, "max": 2, "next": "x + 0.3*sin(x) + 0.4*u"}},
    "controls": {"u": {"min": -1, "max": 1}},
}


def random_chain(seed):
    """Strictly feasible on both sides. It has inequalities within and across groups, and variables in no block."""
    random, groups, width = np.random.default_rng(seed), 5, 4
    held, sizes = groups * width, random.integers(3, 5, 2 * groups)
    count, has_links = held + 3, seed % 4 > 0

    def rows(height, columns):
        table = np.zeros((height, count))
        table[:, columns] = random.normal(size=(height, len(columns)))
        return table

    links = [rows(2 * has_links, [*range(at * width, (at + 2) * width), held + at % 3]) for at in range(groups - 1)]
    scalars = [rows(2, [0, 1]), rows(1, [3, 9]), rows(2, [held, 2, 5]), rows(1, [held + 1]), rows(1, [held + 2, 7])]
    scalars += [rows(1, [held, held + 1]), rows(1, [])]
    blocks = [
        rows(size * (size + 1) // 2, range(at // 2 * width, (at // 2 + 1) * width)) for at, size in enumerate(sizes)
    ]
    matrix, equalities = np.vstack([*links, *scalars, *blocks]), sum(map(len, links))
    inside = np.concatenate([np.zeros(equalities), np.ones(9), *(pack_triangles(np.eye(size)) for size in sizes)])
    offset = inside - matrix @ random.normal(size=count)
    return ConicProgram(matrix.T @ inside, 0.0, sparse.csr_array(matrix), offset, equalities, 9, sizes)


@pytest.mark.parametrize("seed", range(8))
def test_it_finds_clarabels_optimum_with_a_dual_that_proves_it(seed):
    program = random_chain(seed)
    assert Grouping(program).is_whole
    found, known = Banded().run(program, Limits()), registry.solve_program(program, "clarabel", Limits())
    multipliers = program.pairing * found.dual
    assert found.claim != "failed"
    assert program.objective(found.x) == pytest.approx(program.objective(known.x), abs=1e-4)
    assert -program.offset @ multipliers == pytest.approx(program.objective(known.x), abs=1e-4)
    assert program.matrix.T @ multipliers == pytest.approx(program.cost, abs=1e-6)
    for size, rows in program.blocks_by_size():
        assert np.linalg.eigvalsh(unpack_triangles(found.dual[rows], size)).min() > -1e-12


def test_a_variable_in_no_cone_is_noticed():
    matrix = sparse.csr_array([[1.0, 1.0], [1, 0], [0, 0], [1, 0]])
    assert not Grouping(ConicProgram(np.ones(2), 0.0, matrix, np.zeros(4), 1, 0, np.array([2]))).is_whole


@pytest.fixture
def always_banded(monkeypatch):
    monkeypatch.setattr(registry, "LEAST_FOR_BAND", 0)
    monkeypatch.setattr(registry, "GROUP_START", 0)
    monkeypatch.setattr(registry, "BAND_SPEED", np.inf)


def test_auto_certifies_clarabels_bound_with_it(always_banded):
    sdp = ms.relax(model_from(PENDULUM), order=2)
    found, known = sdp.solve(), sdp.solve("clarabel")
    assert (found.solver, found.status) == ("banded", "optimal")
    assert found.certified == pytest.approx(known.certified, rel=1e-5)


def test_clarabel_takes_over_where_it_fails(always_banded, monkeypatch):
    monkeypatch.setattr("momentsdp.backends.banded.path_following.PATIENCE", 0)
    found = ms.relax(model_from(PENDULUM), order=2).solve()
    assert found.solver == "clarabel" and found.certified > 0


@pytest.mark.parametrize(("levels", "horizon"), [(6, 6000), (14, 300)], ids=["small", "commuting"])
def test_blocks_that_clarabel_finds_easy_are_left_to_it(levels, horizon):
    found = ms.relax(ms.inventory([3] * horizon, range(levels)), form="reduced").solve()
    assert (found.solver, found.value) == ("clarabel", pytest.approx(12 * horizon))
