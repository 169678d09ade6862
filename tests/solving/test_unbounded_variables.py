"""Proofs for models whose variables have no bounds of their own."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

import momentsdp as ms
from momentsdp.engine.costates import costates
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.methods.static.stages import _Recursion
from momentsdp.options import Options
from momentsdp.problem.problem import Problem
from momentsdp.problem.variable_bounds import reach_of, tighten_bounds
from momentsdp.proof.ledger import Ledger
from momentsdp.resources import Clock
from tests.support.helpers import model_from
from tests.support.kinds import static


def problem_of(document):
    return Problem(statement_of(source_of(model_from(document))))


def test_investment_with_a_cost_of_adjustment_follows_its_recursion():
    document = {
        "horizon": 12,
        "sense": "max",
        "stage_cost": "0.95**t*(0.2*k - i - 2*k*(i/k - 0.1)**2)",
        "states": {"k": {"initial": 3, "min": 0, "next": "0.9*k + i"}},
        "controls": {"i": {}},
    }
    worth = 0.0
    for _ in range(12):
        rate = 0.1 + (0.95 * worth - 1) / 4
        worth = 0.2 - rate - 2 * (rate - 0.1) ** 2 + 0.95 * worth * (0.9 + rate)
    result = ms.solve(model_from(document), methods=["ipopt", "static"])
    assert result.status == "optimal" and result.bound >= 3 * worth == pytest.approx(result.objective)


def test_a_duration_without_a_limit():
    document = {
        "horizon": 14,
        "step": "T/14",
        "running_cost": "v**2",
        "terminal_cost": "4*T",
        "terminal_constraints": ["x == 5"],
        "variables": {"T": {"min": 0}},
        "states": {"x": {"initial": 0, "rate": "v"}},
        "controls": {"v": {}},
    }
    result = ms.solve(model_from(document), methods=["ipopt", "static"])
    assert result.status == "optimal" and result.bound <= 20 == pytest.approx(result.objective)


@pytest.mark.parametrize("seed", range(8))
def test_the_slopes_of_a_poor_plan_give_a_true_bound(seed):
    random = np.random.default_rng(seed)
    a, b, c, d = random.uniform(-1, 1, 4).round(2).tolist()
    document = {
        "horizon": 4,
        "stage_cost": f"x**4 + u**4 + {a}*x*u + {2 * b}*x**2 + {c}*u",
        "terminal_cost": f"{d}*x",
        "states": {"x": {"initial": 1, "next": f"{c}*x + u"}},
        "controls": {"u": {}},
    }

    def cost(controls):
        x, total = 1.0, 0.0
        for u in controls:
            x, total = c * x + u, total + x**4 + u**4 + a * x * u + 2 * b * x**2 + c * u
        return total + d * x

    best = min((minimize(cost, random.normal(size=4)) for _ in range(20)), key=lambda found: found.fun)
    ledger = Ledger(problem := problem_of(document), Options(), clock := Clock())
    plan = ledger.submit(best.x[None] + 0.3 * (seed % 2) * random.normal(size=4))
    *_, bound = _Recursion(ledger, plan, reach_of(problem, clock).box, costates(problem, plan, clock)).steps()
    assert -math.inf < bound <= best.fun


def test_a_form_whose_gram_matrix_must_be_singular():
    cost = "(x**2 + y**2 + 2*z**2)*(x**4*z**2 - 6*x**3*z**3 + 9*x**2*z**4 + y**6 + 2*y**4*x*z + x**2*y**2*z**2)"
    result = ms.solve(model_from(static(cost, x=(), y=(), z=())), time_limit=30)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-9))


def test_slices_of_a_free_duration_bound_every_variable():
    """Least time over 8 m from rest to rest, by backward Euler, with the rates as variables."""
    count, rules = 4, ["v3 == 0", "x3 == 8"]
    for at in range(count):
        v, x = (f"{name}{at - 1}" if at else "0" for name in "vx")
        rules += [
            f"dv{at} == T*u{at}",
            f"dx{at} == T*v{at}",
            f"4*(v{at} - {v}) == dv{at}",
            f"4*(x{at} - {x}) == dx{at}",
        ]
    domains = {"u": (-1, 1), "v": (0,), "x": (0, 20), "dv": (), "dx": ()}
    named = {f"{name}{at}": domain for name, domain in domains.items() for at in range(count)}
    problem, quickest = problem_of(static("T", rules, T=(), **named)), math.sqrt(32)
    box = tighten_bounds(problem, Clock(), cutoff=6.0).box
    assert np.isfinite([box.lower[:, 0], box.upper[:, 0]]).all()
    assert 0 < box.lower[0, 0] <= quickest <= box.upper[0, 0]
    assert box.upper[problem.column_of["v1"], 0] >= quickest / 2
