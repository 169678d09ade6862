"""A policy in use: calls, files, simulation, pictures, the controller; and bad input."""

import json
from pathlib import Path

import numpy as np
import pytest

import momentsdp as ms
from tests.chance.test_finite_states import MODELS
from tests.support.helpers import ROOT, model_from

SHOP = """
horizon = 4
stage_cost = "order + 3*max(demand - stock, 0) + 0.1*stock + 0.5*abs(order - previous(order))"
noises.demand = { values = [0, 1, 1, 3], seen = true }
states.stock = { initial = 1, integer = true, min = 0, max = 6, next = "max(stock - demand, 0) + order" }
controls.order = { integer = true, min = 0, max = 3, before = 0 }
"""


@pytest.mark.parametrize(
    ("name", "method", "state", "seen"),
    [
        ("car-rental", "sweep", {"cars": [[20, 0], [3, 9]]}, None),
        ("hydro-climate", "cuts", {"volume": np.linspace(0, 200, 30), "dry": 1}, {"inflow": 37.5, "fuel_factor": 1}),
        ("growth", "grid", {"output": [0.2, 3.0]}, None),
        ("saturated-scalar", "moments", {"x": [-4.0, 0.1]}, None),
    ],
)
def test_each_kind_of_policy_comes_back_from_its_file(name, method, state, seen, folder):
    result = ms.solve(ms.load(MODELS / f"{name}.toml"), methods=[method], time_limit=3)
    result.save_policy("policy.json")
    for found, (key, wanted) in zip(
        ms.load_policy("policy.json")(1, state, seen=seen).values(),
        result.policy(1, state, seen=seen).items(),
        strict=True,
    ):
        assert found == pytest.approx(wanted) and np.isfinite(wanted).all(), key
    assert len(result.plot("policy.png").axes) >= 3


def test_the_reference_policy_still_opens():
    policy = ms.load_policy(ROOT / "formats" / "reference" / "small-inventory.policy.json")
    assert policy(0, {"stock": [0, 1, 2]})["order"].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("damage", "saying"),
    [
        (lambda text: text[:-40], "not valid JSON"),
        (lambda text: text.replace('"version": 1, "gen', '"version": 9, "gen'), "version"),
        (lambda text: text.replace('"rule"', '"rules"'), "rule: this key is missing"),
        (lambda text: text.replace("0.7", "0.8"), "checksum"),
    ],
)
def test_a_damaged_policy_is_refused(damage, saying, folder):
    Path("p.json").write_text(damage((ROOT / "formats" / "reference" / "small-inventory.policy.json").read_text()))
    with pytest.raises(ms.FormatError, match=saying):
        ms.load_policy("p.json")


def test_a_simulation_has_a_seed_and_the_policy_s_mean():
    result = ms.solve(model_from(SHOP))
    runs = result.simulate(20_000, seed=3)
    assert abs(runs.mean - result.objective) < 4 * runs.standard_error
    assert (runs.costs == result.simulate(20_000, seed=3).costs).all() and runs.mean != result.simulate(
        20_000, seed=4
    ).mean
    paths = runs.paths
    assert (paths["stock"].shape, paths["order"].shape) == ((20_000, 5), (20_000, 4))
    again = result.policy(
        2,
        {"stock": paths["stock"][:, 2]},
        seen={"demand": paths["demand"][:, 2]},
        history={"order": list(paths["order"].T[:2])},
    )
    assert (again["order"] == paths["order"][:, 2]).all()
    assert result.cost_to_go(0, {"stock": 1}) == pytest.approx(result.objective)


def test_a_call_names_what_it_lacks():
    result = ms.solve(model_from(SHOP))
    for arguments, saying in (({}, "seen: .*demand"), ({"seen": {"demnd": 1}}, "Did you mean 'demand'")):
        with pytest.raises(ms.OptionError, match=saying):
            result.policy(0, {"stock": 1}, **arguments)


@pytest.mark.parametrize("horizon", ["4", '"infinite"\ndiscount = 0.9'])
def test_the_controller_follows_what_was_applied(horizon):
    text = SHOP.replace("horizon = 4", f"horizon = {horizon}")
    controller, before = ms.Controller(model_from(text)), 0
    for stock, demand, applied in ((0, 3, 0), (0, 1, 3), (5, 0, 1), (2, 1, 2)):
        controller.step({"stock": stock}, seen={"demand": demand})
        fresh = ms.solve(
            model_from(text.replace("initial = 1", f"initial = {stock}").replace("before = 0", f"before = {before}"))
        )
        assert controller.move == fresh.policy(0, [stock], seen={"demand": demand})
        controller.applied({"order": (before := applied)})


def test_the_controller_has_a_move_where_no_policy_is_safe():
    controller = ms.Controller(ms.load(MODELS / "hydro-for-ever.toml"), time_limit=0.5, gap=0.1)
    controller.step({"level": -20}, seen={"inflow": 0, "demand": 7.5})
    assert controller.move == pytest.approx({"hydro": 0, "thermal": 7.5, "spill": 0}, abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "saying"),
    [
        ("[0, 1, 1, 3]", "[0, 1], probabilities = [1.5, -0.5]", ["noises.demand.probabilities", "negative"]),
        ("[0, 1, 1, 3]", "[0, 1], probabilities = [0.5, 0.4]", ["noises.demand.probabilities", "0.9"]),
        (
            "[0, 1, 1, 3]",
            '[0, 1], probabilities = "[stock/4, 1 - stock/4]"',
            ["noises.demand.probabilities", "stock ="],
        ),
        (", seen = true }", ' }\ncontrols.sold = { min = 0, max = "demand" }', ["controls.sold.max", "seen"]),
        (
            'horizon = 4\nstage_cost = "',
            'horizon = "infinite"\ndiscount = 0.9\nstage_cost = "t + ',
            ["stage_cost", "t"],
        ),
        ("horizon = 4", 'horizon = "infinite"', ["horizon", "discount", "average"]),
        ("horizon = 4", "horizon = 4\ndiscount = 1.5", ["discount"]),
    ],
)
def test_bad_input_names_its_key(old, new, saying, folder, command):
    Path("m.toml").write_text(SHOP.replace(old, new))
    command.refuses("solve", "m.toml", saying=saying)


def test_what_is_for_plans_is_refused_and_the_policy_is_written(folder, command):
    Path("m.toml").write_text(SHOP)
    Path("plan.csv").write_text("t,order\n0,1\n")
    for arguments in (
        ["solve", "m.toml", "--fix", "plan.csv"],
        ["check", "m.toml", "plan.csv"],
        ["solve", "m.toml", "--all"],
    ):
        command.refuses(*arguments, saying="needs a policy")
    command.refuses("solve", "inventory-12", "--policy", "p.json", saying="gets a plan")
    found = command.json("solve", "m.toml", "--policy", "p.json", "--plot", "p.png")
    assert (found["plan"], found["evaluation"]) == (None, "exact")
    assert json.loads(Path("p.json").read_text())["rule"] == "table"


def test_with_too_many_states_there_is_still_a_bound_and_a_policy():
    model = model_from("""
        horizon = 6
        stage_cost = "sum((stock - 50)**2)/100 + sum(order)/10"
        noises.demand = { size = 6, distribution = "binomial", trials = 20, probability = 0.5 }
        states.stock = { size = 6, initial = 50, integer = true, next = "stock + order - demand" }
        controls.order = { size = 6, integer = true, min = 0, max = 20 }
    """)
    result = ms.solve(model, gap=0.05, methods="moments")
    assert result.status == "feasible" and 0 <= result.bound <= result.objective + 4 * result.standard_error
