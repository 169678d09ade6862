"""A model that states no discretisation means its differential equation, in every command."""

import json
import math
import re
import tomllib
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import momentsdp as ms
from momentsdp.api import integration
from tests.support.helpers import model_from

MODELS = Path(__file__).parent / "models"


def document_of(name):
    return tomllib.loads((MODELS / f"{name}.toml").read_text())


def one_state(rate, x=None, u=None, **keys):
    states, controls = {"x": {"initial": 1, "rate": rate} | (x or {})}, {"u": u or {"values": [0, 1]}}
    return {"horizon": 4, "step": 1, "states": states, "controls": controls} | keys


@pytest.fixture(autouse=True)
def no_unasked_warning():
    with warnings.catch_warnings(action="error", category=ms.InputWarning):
        yield


@pytest.fixture
def blind_survey(monkeypatch):
    """As if the survey had met none of the moves that matter, so that only the plan can show the error."""
    monkeypatch.setattr(integration.Survey, "error", lambda *_: integration.Error(0.0, ""))


@pytest.mark.parametrize(
    ("name", "optimum", "tolerance"),
    [
        ("coarse-exploited", 100001, 0.01),
        ("coarse-good-move", (1 - math.exp(-12)) / 6 + 0.02 + 4 * math.exp(-12), 0.002),
        ("coarse-limit", 4, 1e-6),
        ("coarse-stiff", 1.05, 1e-6),
    ],
)
def test_the_optimum_is_that_of_the_equation(name, optimum, tolerance):
    model = ms.load(MODELS / f"{name}.toml")
    result = ms.solve(model)
    assert (result.status, result.message) == ("optimal", "")
    assert result.objective == pytest.approx(optimum, abs=tolerance)
    assert result.integration_error == pytest.approx(abs(result.objective - optimum), abs=1e-6)
    checked = ms.check(model, result)
    assert (checked.status, checked.objective, checked.substeps) == ("feasible", result.objective, result.substeps)


@pytest.mark.parametrize("seed", [*range(7), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(7, 60))])
def test_random_linear_equations_against_the_matrix_exponential(seed):
    random, horizon, members = np.random.default_rng(seed), 4, [-1, 0, 1]
    fast, slow, turning = -random.choice([0.3, 3, 12, 40]), random.uniform(-1, 0.3), random.choice([0.5, 3, 9])
    core = [[fast, 1], [0, slow]] if seed % 2 else [[slow, turning], [-turning, slow]]
    mixing = np.eye(2) + random.uniform(-0.4, 0.4, (2, 2))
    matrix = (mixing @ core @ np.linalg.inv(mixing)).round(2)
    switched = random.choice([0, 0, -2]) * np.eye(2)
    push, start, running, terminal = random.uniform(-2, 2, (4, 2)).round(2)

    def followed(plan):
        """The cost, and x[0] after each stage. The state is (x, the cost so far, 1)."""
        state, firsts = np.array([*start, 0, 1]), []
        for u in plan:
            system = np.zeros((4, 4))
            system[:2, :2], system[:2, 3], system[2] = matrix + u * u * switched, u * push, [*running, 0, 0.1 * u * u]
            state = expm(system) @ state
            firsts.append(state[0])
        return state[2] + terminal @ state[:2] + 1000, np.array(firsts)

    plans = {plan: followed(plan) for plan in product(members, repeat=horizon)}
    costs, firsts = (np.array(column) for column in zip(*plans.values(), strict=True))
    limit = max(round(float(np.quantile(firsts.max(axis=1), 0.6)), 3), start[0])
    cost_slack, slack = 0.01 * np.ptp(costs), 0.01 * np.ptp(firsts, axis=0).max()
    tables = {"A": matrix, "S": switched, "b": push, "c": running, "d": terminal}
    state = {"size": 2, "initial": start.tolist(), "max": [limit, math.inf], "rate": "A @ x + u*u*(S @ x) + b*u"}
    document = one_state("", u={"values": members}, running_cost="c @ x + 0.1*u*u", terminal_cost="d @ x + 1000")
    result = ms.solve(model_from(document | {"states": {"x": state}, "tables": tables}))

    assert result.status == "optimal"
    cost, reached = plans[tuple(result.plan["u"])]
    assert reached.max() <= limit + slack
    assert abs(result.objective - cost) <= cost_slack
    assert result.integration_error == pytest.approx(abs(result.objective - cost), abs=cost_slack / 1000, rel=0.01)
    assert cost <= costs[firsts.max(axis=1) <= limit - slack].min(initial=np.inf) + 2 * cost_slack


def test_every_command_has_the_same_substeps(command, folder):
    path = MODELS / "coarse-limit.toml"
    solved = command.json("solve", path, "-o", "plan.csv")
    model, count = ms.load(path), solved["substeps"]
    assert count > 1
    ms.relax(model).write("m.dat-s")
    bound, stepped = command.json("bound", path), ms.Controller(model).step({"T": 40})
    (job,) = ms.batch(model, workers=1)
    records = [bound, job, stepped.to_dict(), command.json("check", path, "plan.csv")]
    records.append(json.loads(Path("m.dat-s.map.json").read_text()))
    assert [one["substeps"] for one in records] == [count] * 5
    assert 0 < bound["certified"] <= job["objective"] == stepped.objective == 4
    assert f"in {count} steps" in " ".join(ms.relax(model).explain().split())
    assert ms.check(model, {"cool": [0] * 4}).violations[0].amount == pytest.approx(20 - 40 * math.exp(-2.7), abs=0.1)


def test_without_a_step_there_are_no_substeps():
    model = ms.load("inventory-12")
    result = ms.solve(model)
    assert {result.substeps, ms.check(model, result).substeps, ms.relax(model).substeps} == {None}


@pytest.mark.parametrize(
    "document",
    [
        one_state("u - 0.2*x", running_cost="(x - 2)**2"),
        one_state("u", running_cost="(x - 2)**2"),
        one_state("0.1*x - 500*u*x", running_cost="x**2", constraints=["u <= 0"]),
    ],
)
def test_one_stays_one_where_it_is_enough(document):
    assert ms.solve(model_from(document)).substeps == 1


@pytest.mark.parametrize("key", ["stage_cost", "running_cost", "terminal_cost"])
def test_a_constant_in_the_cost_changes_nothing(key):
    document = one_state("u - 0.01*x", running_cost="sin(9*x)")
    plain, shifted = (ms.solve(model_from(document | {key: f"{document.get(key, 0)} + {more}"})) for more in (0, 1e6))
    assert plain.substeps == shifted.substeps > 1


@pytest.mark.parametrize(
    "document",
    [
        one_state("-where(t == 333, 8, 0.001)*u*sin(x)", horizon=500, terminal_cost="x"),
        one_state("-k*u*sin(x)", horizon=500, terminal_cost="x", parameters={"k": [0.001] * 333 + [8] + [0.001] * 166}),
        one_state("-where(u == 37, 8, 0.001)*x", u={"values": list(range(50))}, terminal_cost="x"),
        one_state("-u*x", u={"min": 0, "max": 8}, terminal_cost="x"),
        one_state("u - k*x", variables={"k": {"min": 0, "max": 8}}, terminal_cost="x"),
        one_state("u - x", step="length", variables={"length": {"min": 0.1, "max": 8}}, terminal_cost="x"),
    ],
)
def test_a_rare_fast_move_is_found_without_a_plan(document):
    """A step of RK4 is unstable past 2.79."""
    idle = {"u": [0] * document["horizon"], "k": [0], "length": [0.1]}
    assert ms.check(model_from(document), idle).substeps >= 4


def test_errors_that_build_up_count():
    states = {"x": {"initial": 1, "rate": "v"}, "v": {"initial": 0, "rate": "0.002*u - x"}}
    model = model_from(one_state("", horizon=300, step=0.6, terminal_cost="x") | {"states": states})
    assert ms.check(model, {"u": [0] * 300}).objective == pytest.approx(math.cos(180), abs=1e-3)


@pytest.mark.parametrize(
    ("rate", "slope"),
    [
        ("x**3 - 3*u*x", lambda x, u: x**3 - 3 * u * x),
        ("where(x > 0.8, -1, -0.6) + u", lambda x, u: (-1 if x > 0.8 else -0.6) + u),
    ],
    ids=["some moves blow up", "a jump"],
)
def test_awkward_rates_against_scipy(rate, slope):
    def cost_of(plan):
        state = [1.0, 0.0]
        for u in plan:
            path = solve_ivp(lambda _, y, u=u: [slope(y[0], u), y[0] ** 2 + u], (0, 0.3), state, rtol=1e-7, atol=1e-9)
            state = path.y[:, -1]
            if not path.success:
                return math.inf
        return state[1]

    result = ms.solve(model_from(one_state(rate, step=0.3, running_cost="x**2 + u")))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(min(map(cost_of, product([0, 1], repeat=4))), abs=0.005)


def test_what_is_too_stiff_is_refused_with_the_cure():
    model = model_from(one_state("-1e6*u*x**1.5", running_cost="x**2 + 0.01*u", horizon=1))
    for attempt in (ms.solve, ms.relax, ms.Controller, lambda model: ms.check(model, {"u": [0]})):
        with pytest.raises(ms.ModelError, match=r"too stiff.*Shorten the step"):
            attempt(model)


def test_a_tank_that_only_bad_plans_drain_is_not_refused():
    tank = one_state("1.2*u - 0.6*sqrt(x)", {"initial": 0.5}, running_cost="(x - 1.5)**2", step=0.25, horizon=40)
    assert ms.check(model_from(tank), {"u": [1] * 40}).substeps == 1


def test_a_tank_that_should_run_dry_is_refused_and_the_cure_works():
    tank = one_state("1.2*u - 0.6*sqrt(x)", {"initial": 0.5, "min": 0}, running_cost="x + u")
    with pytest.raises(ms.ModelError, match=re.escape("sqrt(max(x, 0))")):
        ms.solve(model_from(tank))
    cured = one_state("1.2*u - 0.6*sqrt(max(x, 0))", {"initial": 0.5}, running_cost="x + u")
    assert ms.solve(model_from(cured)).objective == pytest.approx(0.5**1.5 / 0.9, abs=0.02)


@pytest.mark.usefixtures("blind_survey")
@pytest.mark.parametrize(("name", "optimum"), [("coarse-limit", 4), ("coarse-exploited", 100001)])
def test_a_plan_that_the_equation_refutes_is_solved_again(name, optimum):
    model = model_from(document_of(name))
    start = {state: entry["initial"] for state, entry in document_of(name)["states"].items()}
    for result in (ms.solve(model), ms.Controller(model).step(start)):
        assert (result.status, result.objective) == ("optimal", optimum)
        assert result.substeps > 1
        assert ms.check(model, result).objective == optimum


@pytest.mark.usefixtures("blind_survey")
def test_check_confirms_the_plan_that_it_is_given():
    assert ms.check(model_from(document_of("coarse-limit")), {"cool": [0] * 4}).status == "infeasible"


@pytest.mark.usefixtures("blind_survey")
def test_a_refuted_plan_is_withheld_when_there_is_no_solving_again():
    def interrupt(progress):
        if progress.objective is not None:
            answers.append(progress.result())
            raise KeyboardInterrupt

    answers = []
    answers.append(ms.solve(model_from(document_of("coarse-limit")), progress=interrupt))
    for result in answers:
        assert (result.status, result.plan, result.bound) == ("unknown", None, None)
        assert "T is out by" in result.message


def test_check_accepts_a_finer_plan_that_rides_on_an_equality():
    document = one_state("u - 2*x", u={"min": -5, "max": 5}, running_cost="u**2", terminal_constraints=["x == 1.5"])
    model, finer = model_from(document), ms.solve(model_from(document | {"substeps": 16}))
    assert ms.solve(model).substeps < 16
    whole, bare = ms.check(model, finer), ms.check(model, {"u": finer.plan["u"]})
    assert (whole.status, whole.substeps, whole.objective) == ("feasible", 16, finer.objective)
    assert bare.status == "feasible"
    assert ms.check(model, {"u": np.add(finer.plan["u"], 0.001)}).status == "infeasible"


def test_an_unstable_system_is_confirmed_stage_by_stage():
    document = one_state("2*x + u", u={"min": -5, "max": 5}, running_cost="u**2 + x**2", step=0.5, horizon=40)
    result = ms.solve(model_from(document))
    states, controls = np.array(result.plan["x"]), np.array(result.plan["u"])
    assert (result.status, result.message.count("needs feedback")) == ("optimal", 1)
    assert states[1:] == pytest.approx(math.e * states[:-1] + (math.e - 1) / 2 * controls, abs=0.005)


def test_a_controller_surveys_a_state_that_is_new_to_it():
    document = document_of("coarse-good-move")
    document["states"]["x"]["initial"] = 0
    assert ms.Controller(model_from(document)).step({"x": 1}).objective == pytest.approx(0.18669, abs=0.002)


@pytest.mark.parametrize("stated", [{"substeps": 1}, {"integrator": "rk4"}])
def test_stated_steps_keep_their_meaning_and_every_command_says_that_they_are_coarse(stated):
    model = model_from(document_of("coarse-good-move") | stated | {"horizon": 2})
    for attempt in (
        lambda: ms.solve(model),
        lambda: ms.check(model, {"open": [0, 0]}),
        lambda: ms.Controller(model).step({"x": 1}),
        lambda: ms.relax(model),
        lambda: ms.relax(model).solve(),
    ):
        with pytest.warns(ms.InputWarning, match="Raise substeps, or leave out"):
            result = attempt()
        assert (result.substeps, "too coarse" in result.message) == (1, True)
        assert getattr(result, "objective", 2) == 2


def test_infeasible_in_stated_steps_says_that_they_are_coarse():
    with pytest.warns(ms.InputWarning, match="unstable"):
        result = ms.solve(model_from(one_state("-3*u*x", terminal_constraints=["x <= 0.5"], substeps=1)))
    assert (result.status, "unstable" in result.message) == ("infeasible", True)


def test_the_integration_error_of_stated_steps_is_the_true_one():
    with pytest.warns(ms.InputWarning, match="substeps"):
        result = ms.solve(model_from(document_of("coarse-exploited") | {"substeps": 1}))
    assert (result.objective, result.integration_error) == (100625, pytest.approx(625 - math.exp(-16)))


@pytest.mark.parametrize("method", ["sweep", "cells"])
def test_steps_that_overflow_break_no_method(method):
    document = {"horizon": 3, "step": 1, "substeps": 1, "stage_cost": "u", "controls": {"u": {"values": [0, 1]}}}
    document["states"] = {"x": {"initial": 1, "rate": "exp(9*x) - u"}}
    with warnings.catch_warnings(action="ignore", category=ms.InputWarning):
        result = ms.solve(model_from(document), methods=[method], time_limit=2)
    assert result.status == "unknown" and "failed" not in result.message
