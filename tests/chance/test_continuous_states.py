"""Cuts, the grid, cells and moments under chance, against closed forms and whole trees."""

import itertools
import math
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import momentsdp as ms
from tests.chance.test_finite_states import INDEX, MODELS
from tests.support.helpers import model_from, require_program


def reservoir(seed):
    """A document, and its optimum as one linear program over the whole tree."""
    random = np.random.default_rng(seed)
    inflows, prices, is_seen = (
        random.integers(0, 9, 2) + np.array([0, 0.5]),
        random.integers(1, 9, 3),
        bool(random.integers(2)),
    )
    need, most, last = float(random.integers(3, 8)), float(random.integers(2, 6)), float(random.integers(0, 6))
    document = {
        "horizon": 3,
        "stage_cost": "price*thermal + 0.5*abs(release - 4)",
        "constraints": [f"release + thermal >= {need}"],
        "terminal_constraints": [f"level >= {last}"],
        "parameters": {"price": prices.tolist()},
        "noises": {"inflow": {"values": inflows.tolist(), "probabilities": [0.3, 0.7], "seen": is_seen}},
        "states": {"level": {"initial": 5, "min": 0, "max": 12, "next": "level + inflow - release"}},
        "controls": {"release": {"min": 0}, "thermal": {"min": 0, "max": most}},
    }
    nodes = [path for t in range(3) for path in itertools.product((0, 1), repeat=t + is_seen)]
    unit, rows, cost = np.eye(3 * len(nodes)).reshape(len(nodes), 3, -1), [], 0
    for path in itertools.product((0, 1), repeat=3):
        odds, released = math.prod([0.3, 0.7][one] for one in path), 0
        for t in range(3):
            release, thermal, apart = unit[nodes.index(path[: t + is_seen])]
            cost, released, water = (
                cost + odds * (prices[t] * thermal + apart / 2),
                released + release,
                5 + inflows[[*path[: t + 1]]].sum(),
            )
            rows += [(-release - thermal, -need), (thermal, most), (release - apart, 4), (-release - apart, -4)]
            rows += [(released, water - last * (t == 2)), (-released, 12 - water)]
    return document, optimize.linprog(cost, *map(np.array, zip(*rows, strict=True))).fun


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_cuts_reach_the_whole_tree_and_find_the_unsafe_states(seed):
    document, optimum = reservoir(seed)
    result = ms.solve(model_from(document), methods=["cuts"])
    if optimum is None:
        assert result.status == "infeasible" and "No policy keeps" in result.message
        return
    assert result.status == "optimal" and result.bound <= optimum + 1e-9
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-7)
    levels = result.simulate(200).paths["level"]
    assert levels.min() >= 0 and levels.max() <= 12


@pytest.mark.parametrize("seed", [0, 5])
def test_cells_and_the_grid_enclose_the_whole_tree(seed):
    document, optimum = reservoir(seed)
    result = ms.solve(model_from(document), methods=["grid", "cells"], gap=0.1, time_limit=20)
    assert result.evaluation == "exact" and 0.9 * optimum <= result.bound <= optimum <= result.objective + 1e-7


@pytest.mark.parametrize("name", ["hydro-climate", "air-conditioners"])
def test_published_convex_optima(name):
    result = ms.solve(ms.load(MODELS / f"{name}.toml"))
    assert (result.status, result.proof) == ("optimal", "cuts")
    assert result.bound <= INDEX[name]["value"] == pytest.approx(result.objective, rel=1e-6)


def test_growth_follows_its_closed_form():
    result = ms.solve(ms.load(MODELS / "growth.toml"), gap=1e-2)
    assert INDEX["growth"]["value"] <= result.bound <= INDEX["growth"]["value"] * 0.989
    assert result.evaluation == "simulated" and result.status == "feasible"
    output = np.linspace(0.3, 2, 9)
    assert result.policy(0, output)["consumed"] == pytest.approx((1 - 0.4 * 0.96) * output, rel=0.03)
    closed_form = INDEX["growth"]["value"] + np.log(output) / (1 - 0.4 * 0.96)
    assert (result.cost_to_go(0, output) >= closed_form).all()


@pytest.mark.parametrize("method", ["cuts", "cells"])
def test_a_newsvendor_with_a_truly_normal_demand(method):
    model = ms.Model(1)
    demand = model.noise("demand", distribution=stats.norm(100, 20))
    order = model.control("order", min=0, max=300)
    model.minimize(ms.max(order - demand, 0) + 3 * ms.max(demand - order, 0))
    optimum = 4 * 20 * stats.norm.pdf(stats.norm.ppf(0.75))
    result = ms.solve(model, methods=[method, "grid"], gap=0.01, time_limit=10)
    assert 0.985 * optimum <= result.bound <= optimum
    assert result.objective == pytest.approx(optimum, rel=0.01)


def test_a_regulator_in_six_dimensions_gets_riccatis_bound_and_gain():
    from scipy.linalg import solve_discrete_are

    random = np.random.default_rng(1)
    a, b = random.normal(size=(6, 6)).round(2) / 4, random.normal(size=(6, 2)).round(2)
    model = model_from(
        {
            "horizon": "infinite",
            "average": True,
            "stage_cost": "x @ x + u @ u",
            "tables": {"A": a.tolist(), "B": b.tolist()},
            "noises": {"w": {"size": 6, "distribution": "uniform", "min": -1, "max": 1}},
            "states": {"x": {"size": 6, "initial": 0, "next": "A @ x + B @ u + w"}},
            "controls": {"u": {"size": 2}},
        }
    )
    result, riccati = ms.solve(model, order=1, time_limit=5), solve_discrete_are(a, b, np.eye(6), np.eye(2))
    assert np.trace(riccati) / 3 * (1 - 1e-4) <= result.bound <= np.trace(riccati) / 3
    gain = -np.linalg.solve(np.eye(2) + b.T @ riccati @ b, b.T @ riccati @ a)
    assert list(result.policy(0, np.ones(6)).values()) == pytest.approx(gain.sum(axis=1), abs=1e-2)


def test_a_normal_noise_passes_any_wall():
    text = """
        horizon = 2
        stage_cost = "u**2"
        noises.w = { distribution = "normal", mean = 0, sd = 0.01 }
        states.x = { initial = 0, min = -5, max = 5, next = "x + u + w" }
        controls.u = { min = -1, max = 1 }
    """
    result = ms.solve(model_from(text), time_limit=20)
    assert result.status == "infeasible" and "the domain of x" in result.message


def test_csdp_agrees_with_the_relaxation(folder, command):
    require_program("csdp")
    command.json("export", MODELS / "saturated-scalar.toml", "--order", 1, "-o", "p.dat-s")
    subprocess.run(["csdp", "p.dat-s", "p.sol"], capture_output=True, check=False)
    ours = ms.relax(ms.load(MODELS / "saturated-scalar.toml"), order=1).solve()
    theirs = ms.recover("p.dat-s", "p.sol", gap=10).to_dict()["relaxation"]
    assert theirs["value"] == pytest.approx(ours.value, rel=1e-4)


@pytest.mark.slow
def test_csdp_solves_the_export_and_recover_takes_its_answer(folder, command):
    require_program("csdp")
    command.json("export", MODELS / "push-left-or-right.toml", "--order", 2, "-o", "push.dat-s")
    subprocess.run(["csdp", "push.dat-s", "push.sol"], capture_output=True, check=False)
    found = command.json("recover", "push.dat-s", "push.sol", "--gap", 0.2)
    assert 2.8 <= found["relaxation"]["value"] <= found["bound"] <= INDEX["push-left-or-right"]["value"]


@pytest.mark.parametrize("name", ["forest", "hydro-for-ever", "saturated-scalar", "battery-day", "growth"])
def test_the_relaxation_is_certified_and_on_the_right_side(name):
    found, sign = ms.relax(ms.load(MODELS / f"{name}.toml")).solve(), -1 if name in ("forest", "growth") else 1
    assert (
        found.status == "optimal"
        and sign * found.certified <= sign * INDEX[name].get("low", INDEX[name]["value"]) + 1e-12
    )


def test_a_random_start_that_is_read_at_the_end():
    model = model_from("""
        horizon = 1
        stage_cost = "u**2"
        terminal_cost = "(x - 2*start(x))**2"
        states.x = { initial = { distribution = "uniform", min = 1, max = 2 }, next = "x + u" }
        controls.u = { min = -3, max = 3 }
    """)
    for methods in (["moments"], ["grid", "cells"]):
        result = ms.solve(model, methods=methods, gap=0.05, time_limit=10)
        assert 1.0 <= result.bound <= 7 / 6 == pytest.approx(result.objective, rel=0.01)


def test_a_tree_that_is_too_large_is_declined_before_it_is_built():
    document = {
        "horizon": 8,
        "stage_cost": "(x - 1)**2",
        "noises": {"w": {"values": [-0.21, 0, 0.3]}},
        "states": {"x": {"initial": 0.5, "next": "x/(2 + x**2) + u + w"}},
        "controls": {"u": {"values": [0, 0.47, 1]}},
    }
    assert "too many states can be reached" in ms.solve(model_from(document), methods=["sweep"]).message
    assert ms.solve(model_from(document | {"horizon": 5}), methods=["sweep"]).status == "optimal"


@pytest.mark.parametrize("noises", [{}, {"w": {"values": [0, 1]}}])
def test_cells_do_not_write_out_hundreds_of_substeps(noises):
    rate = "x/(1 + x**2) - x**3 + u" + " + w" * len(noises)
    document = {"horizon": 2, "step": 1, "substeps": 800, "running_cost": "x**2", "noises": noises}
    document |= {"states": {"x": {"initial": 1, "rate": rate}}, "controls": {"u": {"values": [0, 1]}}}
    assert "too many operations to enclose" in ms.solve(model_from(document), methods=["cells"]).message
