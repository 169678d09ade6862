import os
import re
import sysconfig
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsdp as ms
from tests.service.plants import LABELS, plants
from tests.support.helpers import ROOT, model_from, require_module

SERVICE = ROOT / "benchmarks" / "models" / "service"


def test_the_heat_pump_always_has_a_move_and_keeps_its_dwell_time():
    sheet = np.genfromtxt(SERVICE / "heat.data.csv", delimiter=",", names=True)[:16]
    controller = ms.Controller(ms.load(SERVICE / "heat-pump.toml").with_horizon(8), gap=1e-2)
    tank, applied, statuses = 41.0, [0] * 3, []
    for t in range(len(sheet)):
        forecast = {name: sheet[name][t : t + 8] for name in ("price", "ambient", "demand")}
        result = controller.step({"T": 35 if t == 9 else tank}, **forecast)
        power = controller.move["power"]
        assert power == applied[-1] or len(set(applied[-3:])) == 1
        assert result.plan is None or len(result.plan["power"]) == len(forecast["price"])
        if t == 4:
            controller.applied({"power": (power := 1.5 if power == 3 else 3)})
        applied.append(power)
        statuses.append(str(result.status))
        tank += 0.25 / 1.16 * (3 * power - sheet["demand"][t])
    assert (statuses[9], statuses.count("infeasible")) == ("infeasible", 1)
    with pytest.raises(ms.OptionError, match="2 is not in the set of power"):
        controller.applied({"power": 2})


def test_with_no_plan_the_move_breaks_the_limits_least():
    model = ms.Model(5)
    x, mode = model.state("x", 1, min=0, max=9), model.control("mode", labels=LABELS, before="off", min_dwell=2)
    model.dynamics({x: x + mode - 1})
    model.minimize(ms.where(mode == "boost", 100, mode))
    controller, moves = ms.Controller(model), []
    for reading in (-5, 20, 20):
        assert controller.step({"x": reading}).status == "infeasible"
        moves.append(controller.move["mode"])
    assert moves == ["boost", "boost", "off"]


@settings(max_examples=8)
@given(plants(penalties=st.integers(1, 4)), st.data())
def test_the_policy_finishes_any_history_in_the_best_way(plant, data):
    plans = {modes: cost for modes, (cost, broken) in plant.plans().items() if not broken}
    t = data.draw(st.integers(1, len(plant.demand) - 1))
    past = data.draw(st.sampled_from(sorted(plans)))[:t]
    x = plant.start + sum(plant.power[mode] for mode in past) - sum(plant.demand[:t])
    move = ms.solve(model_from(plant.document())).policy(t, {"x": x}, history={"mode": [LABELS[one] for one in past]})
    endings = {modes: cost for modes, cost in plans.items() if modes[:t] == past}
    assert min(cost for modes, cost in endings.items() if LABELS[modes[t]] == move["mode"]) == min(endings.values())


def test_histories_come_in_arrays_too():
    text = 'horizon = 8\nstage_cost = "u"\nstates.x = { initial = 0, next = "x" }\n'
    result = ms.solve(model_from(text + "controls.u = { values = [0, 1], before = 0, min_up = 3 }"))
    history = [np.array(row) for row in ([0, 0, 1], [0, 1, 1], [0, 1, 1], [1, 1, 0])]
    assert result.policy(4, {"x": np.zeros(3)}, history={"u": history})["u"].tolist() == [1, 0, 0]
    assert [len(list(run)) for _, run in groupby(result.plan["u"])] == [8]


@pytest.mark.parametrize("kind", ["minimum", "maximum", "infeasible"])
def test_pyomo_calls_it_as_a_solver(kind, monkeypatch):
    require_module("pyomo")
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    import pyomo.environ as pe

    model = pe.ConcreteModel()
    model.x, model.n = pe.Var(bounds=(0, 3)), pe.Var(domain=pe.Integers, bounds=(0, 5))
    model.rule = pe.Constraint(expr=model.x * model.n >= (20 if kind == "infeasible" else 4))
    cost = (model.x - 1) ** 2 + model.n / 2
    model.goal = pe.Objective(expr=-cost, sense=pe.maximize) if kind == "maximum" else pe.Objective(expr=cost)
    results = pe.SolverFactory("asl:momentsdp").solve(model, options={"time_limit": 20}, load_solutions=False)
    assert str(results.solver.termination_condition) == ("infeasible" if kind == "infeasible" else "optimal")
    if kind != "infeasible":
        model.solutions.load_from(results)
        assert (model.n.value, model.x.value) == pytest.approx((3, 4 / 3), abs=1e-5)


NL = "{}\n1 0 1 0 0\n0 0\n0 0\n0 0 0\n0 0 0 1\n0 0 0 0 0\n0 1\n0 0\n0 0 0 0 0\nO0 0\nn0\nb\n{}\nG0 1\n0 1\n"


@pytest.mark.parametrize(
    ("header", "bounds", "options", "tail"),
    [
        ("g3 1 1 0", "0 2 5", "", "3 1 1 0 0 0 1 1 2.0 objno 0 0"),
        ("g3 1 3 0 1e-7", "3", "gap 0.1", "5 1 3 0 0 0 1 0 1e-7 objno 0 300"),
        ("g3 0 1 0", "0 2 5", "time_limit=0", "3 0 1 0 0 0 1 0 objno 0 470"),
    ],
)
def test_the_solution_file_follows_the_protocol(header, bounds, options, tail, folder, command, monkeypatch):
    (folder / "m.nl").write_text(NL.format(header, bounds))
    monkeypatch.setenv("momentsdp_options", options)
    assert command("m", "-AMPL").status == 0
    message, rest = (folder / "m.sol").read_text().split("\n\nOptions\n")
    assert (message.split()[0], rest.split()) == ("momentsdp", tail.split())
    command.refuses("m.nl", "-AMPL", "timelimit=3", saying="Did you mean 'time_limit'")
    assert re.search(r"\d+\.\d+", command("-v").out)
