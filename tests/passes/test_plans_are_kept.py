"""Each pass keeps the plans, their states and their costs: brute force on the statement and on the model as written."""

import random

import numpy as np
import pytest

from benchmarks.peers.common import without_dwell_counters
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from tests.support.as_written import AsWritten
from tests.support.helpers import model_from
from tests.support.statement_plans import plans_of

DWELL_KEYS = ("min_up", "min_down", "min_dwell", "max_switches")


def plain(rng, horizon=3, values=(0, 1)):
    return {
        "horizon": horizon,
        "sense": rng.choice(["min", "max"]),
        "stage_cost": "price*u + x**2/4",
        "terminal_cost": "x",
        "constraints": [],
        "terminal_constraints": [],
        "parameters": {"price": [rng.randint(-9, 9) / 4 for _ in range(horizon)]},
        "tables": {},
        "definitions": {},
        "states": {
            "x": {"initial": rng.randint(0, 1), "min": -3, "max": 3, "next": rng.choice(["x + 2*u - 1", "u - x"])}
        },
        "controls": {"u": {"values": list(values)}},
    }


def numbers(rng, *shape, choices=range(-2, 3)):
    return [numbers(rng, *shape[1:], choices=choices) for _ in range(shape[0])] if shape else rng.choice(choices)


def with_vectors(rng, model):
    horizon = model["horizon"]
    model["tables"] |= {"A": numbers(rng, 2, 2), "B": numbers(rng, 2, 2, 2), "order": [1, 0, -1], "xs": [-1, 0.5, 2]}
    model["parameters"]["d"] = numbers(rng, horizon, 2)
    model["controls"]["w"] = {"size": 2, "integer": True, "min": 0, "max": rng.choice([[1, 0], "[0, 1]", ["0", 1]])}
    moves = ["A @ y + w - d", "y @ A - u", "B[u] @ y + w", ["y[1]", "y[0] - u"], "y[::-1] + A[:, u]", "A[u] - y*w"]
    model["states"]["y"] = {"size": 2, "initial": rng.choice([1, [0, -1], "A[0]"]), "next": rng.choice(moves)}
    model["definitions"] |= {"late": "early[1:] - early[:-1]", "early": "y[order]*xs", "high": "y > d"}
    terms = [
        "sum(late**2) + max(early) - min(y)",
        "prod(y + w) + y[u] + A[u, w[1]] + B[1, u, w[0]]",
        "sum(where(high, y, -d)) + sum(A*y)",
        "sum(A[i, j]*y[j] for i in range(2) for j in range(i, 2) if i + j != 1)",
        "sum(interp(y/2, xs, [3, -1, 2])) + sum(clip(y, -1, w))",
        "[y[0] % 3, y[1] // 2, ceil(y[0]/4)] @ xs + tanh(sign(y[-1])) + asin(u) - acos(u/2)",
        "sum(sum(A[i]*y[i] for i in range(2))**2) + max(y[i]*i for i in range(2))",
        "sum(where(i > 0, y[i - 1], y[i + 1]) for i in range(2)) + where(u > 0 and 2/u > 1 or y[0] == 1, 5, 0)",
        "sum(A[[1, 0], u]*y) + sum(B[:, [0, 1], u] @ y) + B[[0, 1], :, [1, 1]][1, 0]",
    ]
    model["stage_cost"] += " + " + " + ".join(rng.sample(terms, 3))
    limits = ["-9 <= y <= [8, 12]", "w <= u + d**2", "[y[i] <= 9 + i for i in range(2)]", "A*y <= 14"]
    model["constraints"] += rng.sample(limits, 2)


def with_rates(rng, model):
    model |= {"step": rng.choice([0.25, "1/3", "0.2 + t/10"]), "substeps": rng.choice([1, 2, 3, 5])}
    model["integrator"] = rng.choice(["rk4", "euler"])
    rates = ["-z + u", "x - z[::-1]/2 + price", "[z[1], -sin(z[0]) + u]", "u*z - t", "max(z, 0.3) - exp(-z**2)", "u"]
    model["states"]["z"] = {"size": 2, "initial": [0.31, -0.57], "max": 1.7123, "rate": rng.choice(rates)}
    model["terminal_cost"] += " + z[0] - 2*z[1]"
    if rng.random() < 0.8:
        model["running_cost"] = rng.choice(["z @ z + u", "z[0]*price", "u*x", "abs(z[1] - x)"])


def with_memory(rng, model):
    model["controls"]["u"].setdefault("before", rng.choice([0, 1, [1, 0], [0, 0, 1], [1, 1, 0, 1]]))
    model["states"]["x"]["before"] = rng.choice([7, [-5, "1/3"]])
    model["definitions"]["earlier"] = "previous(u)"
    terms = ["previous(u, 2)*x", "previous(x, 3)*u", "previous(earlier)*t", "previous(u*x)", "previous(u, 5)*u"]
    model["stage_cost"] += " + " + " + ".join(rng.sample(terms, 2))
    model["terminal_cost"] += rng.choice(["", " + 3*earlier - previous(x, 2)"])
    model["constraints"] += rng.choice([[], ["sum(previous(u, k) for k in range(3)) <= 2"]])
    if "w" in model["controls"]:
        model["controls"]["w"]["before"] = rng.choice([2, [0, 3], [[1, 0], [4, 5]]])
        model["stage_cost"] += " + y @ previous(w, [1, 2])"


def with_dwells(rng, model):
    control = model["controls"]["u"]
    keys = DWELL_KEYS if control.get("values") == [0, 1] else DWELL_KEYS[2:]
    control |= {key: rng.choice([0, 1, 2, 2, 3, 3, 4, 9]) for key in rng.sample(keys, rng.randint(1, len(keys)))}
    if rng.random() < 0.6:
        control.setdefault("before", numbers(rng, rng.randint(1, 4), choices=[0, 1]))


def with_totals(rng, model):
    model["definitions"]["used"] = "u*price + x"
    costs = ["2*total(used)", "total(u)**2 - total(u)", "peak(used) - total(x)/3", "x*total(u)", "peak(-x - 5)"]
    model["terminal_cost"] += " + " + " + ".join(rng.sample(costs, 2))
    limits = ["1 <= total(u) <= 2", "peak(x) <= 1", "sum(total([u, x])) >= 0", "total(abs(x - start(x))) <= 3"]
    model["terminal_constraints"] += rng.sample(limits, rng.randint(0, 1))


def with_starts(rng, model):
    state = model["states"]["x"]
    state |= {"integer": True, "min": rng.choice([-1, "-1 - t/2", "where(t == 0, 1, -2)"]), "max": 2, "initial": 1}
    choice = rng.choice([{"free_start": True}, {"periodic": True}, {"periodic": True, "initial": 1}, {"initial": 1}])
    del state["initial"]
    state |= choice
    model["terminal_cost"] += rng.choice(["", " + start(x)*x"])
    if rng.random() < 0.6:
        model["variables"] = {"cap": rng.choice([{"values": [1, "5/2"]}, {"integer": True, "min": 1, "max": 2}])}
        state["max"] = rng.choice(["cap", 2])
        model["stage_cost"] += " + cap*u"
        model["terminal_cost"] += " - cap**2"
        if "step" in model:
            model["step"] = "cap/7"


def assert_same_plans(found, expected):
    def rows(plans):
        table = [[*(value for name in sorted(plan) for value in plan[name]), cost] for cost, plan in plans]
        return sorted(table, key=lambda row: np.round(np.add(row, 1e-7), 5).tolist())

    assert len(found) == len(expected)
    assert not found or found[0][1].keys() == expected[0][1].keys()
    np.testing.assert_allclose(rows(found), rows(expected), rtol=1e-9, atol=1e-9)


def compared(model):
    expected = AsWritten(model).plans()
    assert_same_plans(plans_of(statement_of(source_of(model_from(model)))), expected)
    return expected


@pytest.mark.parametrize(
    ("features", "horizon", "count"),
    [
        ([with_vectors], 2, 30),
        ([with_rates], 2, 25),
        ([with_memory], 4, 20),
        ([with_dwells], 5, 50),
        ([with_totals], 3, 25),
        ([with_starts], 2, 30),
        ([with_memory, with_dwells], 4, 15),
        ([with_vectors, with_memory], 2, 8),
        ([with_rates, with_memory, with_dwells, with_totals, with_starts], 2, 15),
    ],
    ids=lambda given: "+".join(one.__name__[5:] for one in given) if isinstance(given, list) else "",
)
def test_the_passes_keep_the_plans_and_their_costs(features, horizon, count):
    feasible = 0
    for seed in range(count):
        rng = random.Random(seed)
        model = plain(rng, horizon)
        for feature in features:
            feature(rng, model)
        feasible += bool(compared(model))
    assert feasible > count / 2


@pytest.mark.parametrize(
    "control",
    [
        {"values": [0, 1, 3]},
        {"values": [1, 2], "before": [2, 0]},
        {"values": ["1/3", "sqrt(2)"], "before": ["sqrt(2)", "2/6"]},
        {"values_by_stage": [[0, 1], [1, 2], [0, 1, 2], [2, 0]]},
        {"angle": True, "values": [0, "pi"], "before": [0, "-pi"]},
        {"angle": True, "values_by_stage": [[0, "pi"], ["-pi", 1], ["pi", "2*pi"], [0, "3*pi"]]},
        {"components": ["a", "b"], "values": [[0, 0], [0, 1], [1, 1]], "before": [[0, 0], [0, 1]]},
        {"size": 2, "values": [0, 1], "before": [1, 0], "min_up": [2, 3], "min_down": "[3, 1]"},
    ],
)
@pytest.mark.parametrize("limits", [{"min_dwell": 2}, {"min_dwell": 3, "max_switches": 1}, {"max_switches": 2}])
def test_dwell_times_on_each_kind_of_finite_control(control, limits):
    compared({"horizon": 3 if "size" in control else 4, "controls": {"c": control | limits}})


@pytest.mark.parametrize("seed", range(12))
def test_without_its_counters_a_model_has_the_plans_that_it_has_without_dwell_times(seed):
    rng = random.Random(seed)
    model = plain(rng, 4)
    if seed % 2:
        with_memory(rng, model)
    with_dwells(rng, model)
    statement = without_dwell_counters(statement_of(source_of(model_from(model))))
    model["controls"]["u"] = {key: value for key, value in model["controls"]["u"].items() if key not in DWELL_KEYS}
    assert_same_plans(plans_of(statement), AsWritten(model).plans())


@pytest.mark.parametrize("start", [{"periodic": True}, {"periodic": True, "initial": "-pi/2"}, {"free_start": True}])
def test_an_angle_comes_back_after_whole_turns(start):
    state = {"angle": True, "values": [0, "pi/2", "pi", "3*pi/2"], "next": "a + turn*pi/2", "before": 1} | start
    model = {"horizon": 3, "stage_cost": "cos(a - previous(a))", "states": {"a": state}}
    assert compared(model | {"controls": {"turn": {"values": [1, 2]}}})


@pytest.mark.parametrize("seed", range(6))
def test_other_substeps_give_the_model_that_has_them(seed):
    rng = random.Random(seed)
    model = plain(rng, 2)
    with_rates(rng, model)
    with_starts(rng, model)
    source = source_of(model_from(model))
    fine = statement_of(source, 7)
    assert [one.name for one in fine.controls] == [one.name for one in statement_of(source).controls]
    assert_same_plans(plans_of(fine), AsWritten(model | {"substeps": 7}).plans())
