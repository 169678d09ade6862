"""The sweep as machine code and on threads, against NumPy on one thread and against brute force."""

import itertools
import math
import threading
import time
from unittest import mock

import numpy as np
import pytest

from momentsdp.arithmetic.kernel import Deferred
from momentsdp.engine.threads import Team
from momentsdp.errors import ModelError
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.methods.sweep.forward.tuning import TUNING
from momentsdp.methods.sweep.sweep import sweep
from momentsdp.portfolio.feedback import Feedback
from momentsdp.problem.choices import finite_choices
from momentsdp.problem.problem import Problem
from momentsdp.problem.value_bounds import BoxValueBound, StageValueBound
from momentsdp.problem.variable_bounds import declared_lowest
from momentsdp.resources import Clock
from tests.support import random_models
from tests.support.as_written import AsWritten
from tests.support.helpers import model_from

SWITCH = {"u": {"values": [-1, 0, 1]}}
MODELS = {
    "rotation": {
        "horizon": 5,
        "stage_cost": "(a - 0.4)**2 + b**2 + 0.01*u**2",
        "terminal_cost": "a**2",
        "states": {
            "a": {"initial": -1, "min": -2, "max": 2, "next": "0.95*a + 0.25*b"},
            "b": {"initial": 1, "min": -2, "max": 1.3, "next": "-0.25*a + 0.95*b + 0.3*u"},
        },
        "controls": SWITCH,
    },
    "near twins": {
        "horizon": 5,
        "stage_cost": "abs(x - 1) + 0.1*t*u",
        "terminal_constraints": ["x <= 0.5"],
        "states": {"x": {"initial": 0.1, "next": "x + sqrt(2)*u/3"}},
        "controls": SWITCH,
    },
    "sets with gaps": {
        "horizon": 3,
        "stage_cost": "(x - m)**2 + 0.1*s",
        "states": {
            "m": {"initial": 0, "values": [-0.3, 0, 0.1, 0.2, 0.7], "next": "m + u/10"},
            "x": {"initial": 0.5, "min": -1, "max": 1, "next": "0.7*x + m*s"},
        },
        "controls": {"u": {"values": [-3, -1, 0, 1, 5]}, "s": {"values": [0, 1]}},
    },
    "jump in doubt": {
        "horizon": 5,
        "stage_cost": "where(x > 0, 1, -x) + 0.1*u",
        "terminal_cost": "floor(x)",
        "states": {"x": {"initial": 0, "next": "x + pi*u/7"}},
        "controls": SWITCH,
    },
    "no states": {"horizon": 2, "stage_cost": "(u - 7.3*t)**2", "controls": {"u": {"values": list(range(21))}}},
}
DOCUMENTS = [*MODELS.values(), *(random_models.coupled(seed, 3) for seed in range(4)), random_models.separable(3)]


def problem_of(document, from_anywhere=False):
    return Problem(statement_of(source_of(model_from(document))), from_anywhere)


def swept(problem, value_bound, width, cutoff, keep_edges, is_compiled, threads):
    """All that a sweep says, as lists. Code that fails to compile is an error here."""

    def get(deferred, build, now=False):
        if is_compiled and deferred._code is None:
            deferred._code = build()
        return deferred._code if is_compiled else None

    heard = []
    with mock.patch.object(Deferred, "get", get):
        arguments = finite_choices(problem), width, cutoff, Clock(), keep_edges
        found = sweep(problem, value_bound, *arguments, lambda _, bound: heard.append(bound), threads)
    arrays = [*itertools.chain(*found.trail, *found.edges or ()), found.totals]
    return found.bound, found.floor, found.lost, found.is_blurred, heard, [one.tolist() for one in arrays]


def assert_all_ways_agree(problem, value_bound, cutoff, optimum):
    """Returns the bound of a complete sweep."""
    for width, keep_edges in ((7, False), (10**6, True), (10**6, False)):
        plain, *others = (
            swept(problem, value_bound, width, cutoff, keep_edges, *way) for way in ((False, 1), (True, 1), (True, 3))
        )
        assert others == [plain, plain]
        assert plain[0] <= optimum + 1e-12 * abs(optimum)
    return plain[0]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(TUNING, "chunk_moves", 30)
    monkeypatch.setattr(TUNING, "most_chunks", 5)
    monkeypatch.setattr(TUNING, "telling_states", 4)
    monkeypatch.setattr(TUNING, "unmerged_stages", 0)
    monkeypatch.setattr(TUNING, "generator_stages", 3)


@pytest.mark.parametrize("document", DOCUMENTS)
def test_every_way_gives_the_same_bits_and_the_true_optimum(document):
    problem = problem_of(document)
    optimum = math.inf if (best := AsWritten(document).optimum()) is None else problem.sign * best
    by_stage, by_box = (
        StageValueBound(declared_lowest(problem, Clock())),
        BoxValueBound(problem, problem.declared_box()),
    )
    for value_bound, cutoff in ((by_stage, optimum + abs(optimum) / 2), (by_box, math.inf)):
        bound = assert_all_ways_agree(problem, value_bound, cutoff, optimum)
        assert bound == pytest.approx(optimum, rel=1e-9) or document is MODELS["jump in doubt"]


@pytest.mark.parametrize("name", ["rotation", "sets with gaps"])
def test_a_value_bound_as_a_formula_is_the_same_value_bound(name):
    problem, random = problem_of(MODELS[name], from_anywhere=True), np.random.default_rng(0)
    value_bound = Feedback(problem, None)._value_bound
    tabulated = value_bound.tabulated()
    assert value_bound.formulas is None and len(tabulated.formulas) > 1
    states = random.uniform(-2.2, 2.2, (2, 200))
    errors = random.uniform(0, 1e-3, (2, 200)) * ~problem.finite[:2, None]
    if problem.finite[0]:
        states[0] = random.choice(MODELS[name]["states"]["m"]["values"], 200)
    for stage in range(1, problem.horizon):
        expected = value_bound.cost_to_go(stage, states, errors)
        np.testing.assert_allclose(tabulated.cost_to_go(stage, states, errors), expected, rtol=1e-12, atol=1e-12)
    optimum = AsWritten(MODELS[name]).optimum()
    assert assert_all_ways_agree(problem, tabulated, 1.2 * optimum, optimum) == pytest.approx(optimum)


def test_moves_without_a_value_are_left_to_numpy():
    states = {"x": {"initial": 3, "next": "x**9*u + 2"}}
    blowing_up = problem_of({"horizon": 5, "stage_cost": "1 - u", "states": states, "controls": SWITCH})
    value_bound = StageValueBound(np.zeros(6))
    assert assert_all_ways_agree(blowing_up, value_bound, math.inf, 0) == 0
    states = {"x": {"initial": 3, "next": "x + u"}}
    dividing = problem_of({"horizon": 5, "stage_cost": "1/x", "states": states, "controls": SWITCH})
    with pytest.raises(ModelError, match="x = 0"):
        swept(dividing, value_bound, 100, math.inf, False, True, 2)


def test_a_team_keeps_the_order_of_its_parts_and_of_their_errors():
    with Team(3) as team:
        assert team.map(abs, range(-50, 0)) == list(range(50, 0, -1))
        with pytest.raises(KeyError, match="20"):
            team.map(dict.fromkeys(range(20)).__getitem__, range(50))


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_team_leaves_nothing_running_after_an_error(error):
    begun, ended, has_company = [], [], threading.Event()

    def work(part):
        if part == 0:
            has_company.wait(10)
            raise error
        begun.append(part)
        has_company.set()
        time.sleep(0.02)
        ended.append(part)

    with Team(2) as team:
        with pytest.raises(error):
            team.map(work, range(1000))
        assert 0 < len(ended) == len(begun) < 999
