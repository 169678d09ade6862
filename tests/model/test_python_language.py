"""Vectors, differential equations, memory and totals from Python, and what `save` keeps."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import sympy

import momentsdp as ms
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from tests.support.as_written import AsWritten
from tests.support.helpers import model_from, require_module
from tests.support.statement_plans import plans_of

A = [[0, 1], [-2, -0.5]]
WRITTEN = {
    "version": 1,
    "name": "all",
    "horizon": 2,
    "sense": "min",
    "step": "length/4",
    "integrator": "euler",
    "substeps": 2,
    "stage_cost": "sum(abs(u - previous(u))) + wear[k] + where(hot, 3, 0) + tanh(x[k]) + sum(clip(x, -0.2, 0.2))",
    "running_cost": "x @ x",
    "terminal_cost": "peak(effort) + total(effort)**2 + start(k) + interp(x[0], [0, 1], [2, 5]) + (k + 3) % 2 + max(x)",
    "constraints": ["-9 <= x <= [9, 8]", "u[0] <= u[1] + k"],
    "terminal_constraints": ["sum(total(u)) >= 1"],
    "parameters": {"d": [[1, "1/3"], [0, 2]]},
    "tables": {"A": A, "wear": ["sqrt(2)", 2]},
    "definitions": {"effort": "u @ d", "hot": "x[0] > 0.9"},
    "states": {
        "x": {"size": 2, "initial": [1, "1/2"], "max": ["inf", 20], "rate": "A @ x + u*d"},
        "k": {"periodic": True, "values": [0, 1], "next": "1 - k"},
    },
    "controls": {"u": {"size": 2, "before": [[0, 0], [0, 1]], "min_up": [1, 2], "values": [0, 1]}},
    "variables": {"length": {"values": [1, 2]}},
}


def costs_of(model):
    return sorted(cost for cost, _ in plans_of(statement_of(source_of(model))))


@pytest.mark.parametrize("kind", ["table", "numpy", "sympy"])
def test_each_feature_under_the_same_word(kind, folder):
    model = ms.Model(2, integrator="euler")
    d = model.parameter("d", [[1, sympy.Rational(1, 3)], [0, 2]])
    matrix = model.table("A", A) if kind == "table" else np.array(A) if kind == "numpy" else sympy.Matrix(A)
    wear = model.table("wear", [sympy.sqrt(2), 2])
    length = model.variable("length", values=[1, 2])
    x = model.state("x", size=2, initial=np.array([1, 0.5]), max=[np.inf, 20])
    k = model.state("k", periodic=True, values=[0, 1])
    u = model.control("u", size=2, values=[0, 1], before=[[0, 0], [0, 1]], min_up=[1, 2])
    effort, hot = model.definition("effort", u @ d), model.definition("hot", x[0] > 0.9)
    model.dynamics({k: 1 - k}, rate={x: matrix @ x + u * d}, step=length / 4, substeps=2)
    switching = sum(abs(u - ms.previous(u)))
    at_the_end = ms.peak(effort) + ms.total(effort) ** 2 + ms.start(k) + ms.interp(x[0], [0, 1], [2, 5]) + (k + 3) % 2
    model.minimize(
        stage=switching + wear[k] + ms.where(hot, 3, 0) + np.tanh(x)[k] + np.sum(ms.clip(x, -0.2, 0.2)),
        terminal=at_the_end + ms.max(x),
        running_cost=sympy.Matrix(x).T * sympy.Matrix(x) if kind == "sympy" else x @ x,
    )
    model.require(x >= -9, np.array([9, 8]) >= x, u[:1] <= k + u[1:])
    model.require(ms.total(u).sum() >= 1, terminal=True)
    model.save("model.toml")
    expected = sorted(cost for cost, _ in AsWritten(WRITTEN).plans())
    assert len(expected) > 10
    assert costs_of(model) == pytest.approx(expected)
    assert costs_of(ms.load("model.toml")) == pytest.approx(expected)


def test_saving_keeps_the_model_as_it_was_written(folder):
    model_from(WRITTEN).save("model.toml")
    assert tomllib.loads(Path("model.toml").read_text()) == WRITTEN


def test_the_form_that_journals_hash_is_fixed():
    document = {"horizon": 1, "stage_cost": "2*2", "constraints": ["1 <= 2*(x + 1) <= x**2/4"], "controls": {"x": {}}}
    hashed = to_document(source_of(model_from(document)))
    assert (hashed["stage_cost"], hashed["constraints"]) == (4, ["2*x + 1 >= 0", "0.25*x**2 - 2*x - 2 >= 0"])


def test_indices_follow_numpy():
    model, values = ms.Model(1), np.arange(12).reshape(3, 4) ** 2
    table, order = model.table("B", values), model.table("order", [2, 0])
    k = model.control("k", values=[1])
    pairs = [(table[1:, ::2], values[1:, ::2]), (table[order], values[[2, 0]]), (table[:, k], values[:, 1])]
    pairs += [(table[order, order], values[[2, 0], [2, 0]]), ((2 * table)[k][-1:], 2 * values[1][-1:])]
    pairs += [(table.T @ table, values.T @ values), (np.concatenate([order, table[0]]), [2, 0, *values[0]])]
    pairs += [(order[:, None] * table[0, [True, False, True, True]], np.outer([2, 0], values[0, [0, 2, 3]]))]
    pairs += [(sympy.Matrix(A) * order, np.array(A) @ [2, 0]), (np.where(order > k, 7, np.clip(order, k, 3)), [7, 1])]
    model.require([found == expected for found, expected in pairs])
    assert costs_of(model) == [0]
    with pytest.raises(ms.ModelError, match=r"\(2,\) and \(4,\)"):
        order + table[0]


def test_elements_may_get_their_dynamics_one_by_one():
    model = ms.Model(2)
    x = model.state("x", size=3, initial=[1, 2, 3])
    model.dynamics({x[:2]: x[1:]})
    with pytest.raises(ms.ModelError, match=r"x\[2\] has no 'next'"):
        ms.solve(model)
    model.dynamics({x[-1]: x[0] + sympy.diff(x[1] ** 2 / 2 + x[2], x[1])})
    model.minimize(terminal=x @ [100, 10, 1])
    assert costs_of(model) == [335]


def test_new_vectors_matrices_and_elements():
    document = {
        "horizon": 1,
        "terminal_cost": "sum(x)",
        "tables": {"A": A, "first": [1, 2]},
        "parameters": {"d": [[0, 0]]},
    }
    model = model_from(document | {"states": {"x": {"size": 2, "initial": "2*first", "next": "A @ x + d"}}})
    changes = [
        {},
        {"x": 1},
        {"x": ["1", "0"]},
        {"x[1]": "0"},
        {"A": np.eye(2)},
        {"A": "[[1, 1], [0, 0]]", "d": [[1, 2]]},
    ]
    assert [costs_of(model.with_values(one)) for one in changes] == [[-2], [-1.5], [-2], [-4], [6], [9]]
    with pytest.raises(ms.ModelError, match="cannot set"):
        model.with_values({"x[2]": 0})


def test_pandas_parameters():
    require_module("pandas")
    import pandas as pd

    frame = pd.DataFrame({"north": [1, 2, 3], "south": [0.5, 0.25, 1]}, index=pd.date_range("2024-01-01", periods=3))
    model = ms.Model(3)
    both, north = model.parameter("both", frame), model.parameter("north", frame["north"])
    model.minimize(stage=both[1] * north + model.control("u", values=frame["north"].iloc[:1]))
    assert costs_of(model) == [7]
    with pytest.raises(ms.ModelError, match=r"parameters\.both\[1\]\[0\]: NaN"):
        model.with_values(both=frame.replace(2, np.nan))


def test_a_conjunction_from_sympy_guards_its_quotients():
    model = ms.Model(1)
    q = model.control("q", integer=True, min=0, max=4)
    model.minimize(q + ms.where((20 / q <= 5) & (q > 0), 0, 10))
    assert costs_of(model) == [4, 10, 11, 12, 13]
