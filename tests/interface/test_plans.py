"""Plans in and out: check, starts, data frames, the log, and what a result says about its plan."""

import logging
import math

import numpy as np
import pytest

import momentsdp as ms
from tests.support.helpers import model_from

TANK = {
    "horizon": 3,
    "stage_cost": "price*sum(pump)",
    "terminal_cost": "0.1*size",
    "constraints": ["level <= size"],
    "parameters": {"price": [1, 5, 5]},
    "variables": {"size": {"values": [1, 2, 4]}},
    "states": {"level": {"periodic": True, "integer": True, "min": 0, "max": 4, "next": "level + sum(pump) - 1"}},
    "controls": {"pump": {"size": 2, "values": [0, 1, 2]}},
}
BLEND = {
    "horizon": 1,
    "stage_cost": "a + 2*b",
    "constraints": ["a + b == 1000", "a <= 600"],
    "controls": {"a": {"min": 0}, "b": {"min": 0}},
}


def decay(**keys):
    states = {"x": {"initial": 1, "rate": "-5*u*x"}}
    return {
        "horizon": 2,
        "step": 0.1,
        "terminal_cost": "x",
        "states": states,
        "controls": {"u": {"values": [0, 1]}},
    } | keys


def test_a_plan_has_the_users_names_and_checks_in_every_form(folder):
    model = model_from(TANK)
    result = ms.solve(model)
    assert {name: len(row) for name, row in result.plan.items()} == {"level": 4, "pump[0]": 3, "pump[1]": 3, "size": 1}
    assert (result.objective, result.violation, result.integration_error) == (pytest.approx(3.2), 0, None)
    result.to_csv("plan.csv")
    frame = result.to_frame()
    assert (frame.index.name, frame["size"].count(), frame["level"].tolist()) == ("t", 1, result.plan["level"])
    by_vector = {"pump": [[2, 1], [0, 0], [0, 0]], "level": 0, "size": 2}
    for plan in ("plan.csv", result, result.plan, frame, by_vector):
        assert ms.check(model, plan).to_dict() == {
            "status": "feasible",
            "objective": result.objective,
            "violations": [],
            "substeps": None,
            "message": "",
        }


def test_each_thing_that_a_plan_breaks_is_listed():
    found = ms.check(model_from(TANK), {"pump[0]": [2, 0, 0.5], "pump[1]": [2, 0, 0], "level": [0], "size": [2]})
    assert [(one.stage, one.amount) for one in found.violations[:2]] == [(1, 1), (2, 0.5)]
    assert ["level <= size" in found.violations[0].what, "pump[0]" in found.violations[1].what] == [True, True]
    assert "periodic" in found.violations[-1].what
    assert not any("'" in one.what for one in found.violations)


def test_continuous_decisions_get_a_tolerance_by_the_constraints_scale():
    model = model_from(BLEND)
    assert ms.check(model, {"a": [600], "b": [400.0005]}).status == "feasible"
    assert ms.check(model, {"a": [600], "b": [400.002]}).violations[0].amount == pytest.approx(0.002)
    assert ms.check(model, {"a": [600], "b": [400.0005]}, tolerance=1e-9).status == "infeasible"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,pump[0],level,size\n0,1,0,1\n1,1\n2,1\n", "pump[1]"),
        ("t,pump[0],pump[1],level,size\n0,1,0,0,1\n1,1,0\n", "t = 2"),
        ("t,pump[0],pump[1],level,size\n0,1,0,0,\n1,1,0\n2,1,0\n", "size"),
    ],
)
def test_a_missing_column_or_row_is_named(text, words, command, folder):
    model_from(TANK).save("m.toml")
    (folder / "p.csv").write_text(text)
    command.refuses("check", "m.toml", "p.csv", saying=["p.csv", words])


def test_a_start_is_the_first_plan_and_a_bad_one_only_a_hint():
    model, seen = ms.load("inventory-12"), []
    result = ms.solve(model, start={"p": [3] * 12}, progress=lambda now: seen.append(now.objective))
    assert (seen[0], result.objective) == (ms.check(model, {"p": [3] * 12}).objective, 112)
    with pytest.warns(ms.InputWarning, match="hint"):
        assert ms.solve(model, start={"p": [0] * 12}).objective == 112


def test_each_step_is_logged(caplog):
    with caplog.at_level(logging.INFO, "momentsdp"):
        ms.solve(ms.load("inventory-12"))
    assert [record.getMessage().split()[0] for record in caplog.records] == ["sweep"]
    assert "112" in caplog.text


def test_the_integration_error_is_the_distance_to_a_fine_replay():
    result = ms.solve(model_from(decay()))
    assert result.integration_error == pytest.approx(abs(result.objective - math.exp(-1)), rel=1e-3)
    assert result.message == ""
    with pytest.warns(ms.InputWarning, match="substeps"):
        assert ms.solve(model_from(decay(integrator="euler"))).integration_error > 0.1


def test_a_plot_of_a_differential_equation_has_time_on_its_axis():
    axes = ms.solve(model_from(decay(step="length", variables={"length": {"values": [0.05, 0.1]}}))).plot().axes[-1]
    assert (axes.get_xlabel(), axes.get_xlim()) == ("time", pytest.approx((0, 0.2)))


def test_an_unstable_plan_is_checked_by_its_states(folder):
    states = {"x": {"initial": 1, "next": "3*x + u"}}
    model = model_from(
        {"horizon": 90, "stage_cost": "x**2 + u**2", "states": states, "controls": {"u": {"min": -5, "max": 5}}}
    )
    path = 0.3 ** np.arange(91)
    plan = {"x": path, "u": (0.3 - 3) * path[:-1] * (1 + 1e-15)}
    assert ms.check(model, plan).objective == pytest.approx((1 + 2.7**2) / (1 - 0.09))
    assert ms.check(model, {"u": plan["u"]}).objective > 1e10


@pytest.mark.parametrize("cost", ["n", "-n"])
def test_an_integer_range_that_nothing_bounds_is_named_where_plans_must_be_counted(cost):
    with pytest.raises(ms.ModelError, match=r"n: .*open end.*min and a max"):
        ms.solve(model_from({"horizon": 1, "stage_cost": cost, "controls": {"n": {"integer": True}}}), all_plans=True)


def test_the_answer_does_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr("momentsdp.methods.sweep.forward.tuning.TUNING.chunk_moves", 16)
    results = [ms.solve(ms.load("steering"), threads=count) for count in (1, 3)]
    assert results[0].plan == results[1].plan
    assert results[0].bound == results[1].bound
