"""Long horizons and long stages."""

import json
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import momentsdp as ms
from tests.support.helpers import ROOT, model_from

OPEN = ROOT / "benchmarks" / "models" / "open"


def test_substeps_in_a_loop_give_what_they_give_one_by_one():
    def cost(controls):
        x, total, h = 1.0, 0.0, 1 / 400
        for u in np.repeat(controls, 400):
            slopes = [np.zeros(2)]
            for share in (0, 0.5, 0.5, 1):
                at = x + share * h * slopes[-1][0]
                slopes.append(np.array([u - at**3, (at - 0.6) ** 2]))
            x, total = [x, total] + h / 6 * np.array([1, 2, 2, 1]) @ slopes[1:]
        return total

    text = 'horizon = 2\nstep = 1\nsubsteps = 400\nrunning_cost = "(x - 0.6)**2"\ncontrols.u.values = [0, 0.5]\n'
    result = ms.solve(model_from(text + 'states.x = { initial = 1, rate = "u - x**3" }'))
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(map(cost, product([0, 0.5], repeat=2)))))


def battery(stages):
    price, model = np.random.default_rng(0).integers(1, 30, stages), ms.Model(stages)
    level, flow = model.state("level", 2, min=0, max=4), model.control("flow", min=-1, max=1)
    model.dynamics({level: level + flow})
    model.minimize(model.parameter("price", price) * flow)
    sums = np.tril(np.ones((stages, stages)))
    return model, linprog(price, np.vstack([sums, -sums]), np.full(2 * stages, 2), bounds=(-1, 1)).fun


def test_a_long_linear_program_is_certified_from_its_duals():
    model, best = battery(600)
    result = ms.solve(model, methods=["linear"])
    assert (result.status, result.proof, result.objective) == ("optimal", "relaxation", pytest.approx(best))
    assert result.bound <= best


def test_the_grid_alone_comes_near_the_optimum_and_bounds_nothing():
    model, best = battery(100)
    plans = []

    def stop_when_near(progress):
        plans.append(progress.objective)
        if progress.objective is not None and progress.objective <= 0.99 * best:
            raise KeyboardInterrupt

    result = ms.solve(model, methods=["grid"], progress=stop_when_near)
    assert (result.objective, result.proof) == (pytest.approx(best, rel=0.01), "intervals")


@pytest.mark.parametrize(
    "name", ["collocation-cost-state", "integer-open-flat", "log-of-integer", "max-of-101", "root-narrows"]
)
def test_reported_kinds_are_proved(name):
    case = json.loads((OPEN / "index.json").read_text())[name]
    result = ms.solve(ms.load(OPEN / case["file"]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(case["optimum"], rel=1e-5, abs=1e-7))
