import re
import subprocess

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

import momentsdp as ms
from tests.service.plants import LABELS, plants
from tests.support.helpers import ROOT, model_from, require_program

SERVICE = ROOT / "benchmarks" / "models" / "service"


@settings(max_examples=40)
@given(plants(), st.data())
def test_labels_dwell_times_soft_limits_and_fixed_cells_keep_the_plans_and_their_costs(plant, data):
    stage, label = data.draw(st.integers(0, len(plant.demand) - 1)), data.draw(st.none() | st.sampled_from(LABELS))
    costs = {
        tuple(LABELS[one] for one in modes): cost
        for modes, (cost, broken) in plant.plans().items()
        if not broken and label in (None, LABELS[modes[stage]])
    }
    result = ms.solve(model_from(plant.document()), all_plans=True, fix=label and {"mode": {stage: label}})
    assert result.status == ("optimal" if costs else "infeasible")
    assert {tuple(one["mode"]) for one in result.plans} == {k for k, v in costs.items() if v == min(costs.values())}
    if costs:
        assert result.objective == (-1 if plant.maximize else 1) * min(costs.values())
        assert result.to_frame(report=True)["stage_cost"].sum() == pytest.approx(result.objective)


@settings(max_examples=15)
@given(plants(penalties=st.none()))
def test_a_conflict_fails_alone_needs_each_member_and_ends_as_early_as_any(plant):
    broken = [one for _, one in plant.plans().values()]
    assume(all(broken))
    conflict = ms.solve(model_from(plant.document())).conflict
    members = {(re.search("reserve|lower|upper|off|eco|boost(?=:)|$", one.what)[0], one.stage) for one in conflict}
    assume(all(kind for kind, _ in members))
    assert all(one & members for one in broken)
    assert all(any(not one & (members - {dropped}) for one in broken) for dropped in members)
    assert conflict[-1].stage == max(min(stage for _, stage in one) for one in broken)


def test_a_cold_day_is_blamed_on_the_tanks_lower_limit(command):
    answer = command.json("solve", SERVICE / "cold-day.toml", status=3)
    assert answer["conflict"][-1] == {"what": "the lower limit of T: T >= 40", "stage": 75}
    assert "lower limit of T: T >= 40 at stage 75" in answer["message"]
    assert len(answer["conflict"]) <= 4


def test_a_conflict_of_continuous_decisions_names_the_fixed_cell():
    model = ms.Model(4, index=list("abcd"))
    stock, make = model.state("stock", 0, min=0), model.control("make", min=0, max=3)
    model.dynamics({stock: stock + make - model.parameter("demand", [1, 1, 5, 1])})
    model.minimize(stock + make)
    result = ms.solve(model, fix={"make": {"b": 0.5}})
    found = [(one.what, one.stage) for one in result.conflict]
    assert found == [("the fixed cell make = 0.5", 1), ("the lower limit of stock: stock >= 0", 3)]
    assert "stage 1 (b)" in result.message
    assert ms.solve(model, fix={"make": [None, 1.5], "stock": {4: 1}}).plan["make"] == pytest.approx([2.5, 1.5, 3, 2])


def test_interp2_is_bilinear_and_constant_beyond_its_edges():
    xs, ys, table = [0, 1, 3], [-1, 2], np.array([[1, 4], [0, 2], [5, -3]])
    model = ms.Model(1)
    x, y = model.control("x"), model.control("y")
    model.minimize(ms.interp2(x, y, xs, ys, table))
    for point in np.random.default_rng(0).uniform(-2, 4, (8, 2)):
        wanted = RegularGridInterpolator((xs, ys), table)(np.clip(point, [0, -1], [3, 2]))[0]
        assert ms.check(model, {"x": point[:1], "y": point[1:]}).objective == pytest.approx(wanted)


SWITCHED = """
horizon = 4
step = 0.5
running_cost = "{cost}"
terminal_cost = "y"
{settings}
parameters = {{ leak = [1, 2, 0.5, 1] }}
states.x = {{ initial = 1, rate = "-(1 + 3*u)*x + y + u" }}
states.y = {{ initial = 0, rate = "{fast}*(x - y) - {leak}*y" }}
controls.u = {{ values = [0, 1] }}
"""


@pytest.mark.parametrize(
    ("settings", "cost", "fast", "leak", "tolerance"),
    [
        ('integrator = "exact"', "(x - 0.3)**2 + u*y", 2000, "1", 1e-9),
        ('integrator = "exact"', "x", 3, "leak", 1e-9),
        ('integrator = "exact"\nsubsteps = 8', "exp(-x)", 3, "1", 1e-5),
        ('integrator = "stiff"\nsubsteps = 8', "x**2", 2000, "y", 1e-3),
        ("", "x**2", 20000, "1", 1e-9),
        ("", "x**2", 20000, "y", 1e-2),
    ],
)
def test_the_integrators_follow_the_equation_and_the_checker_agrees(settings, cost, fast, leak, tolerance, folder):
    model = model_from(SWITCHED.format(settings=settings, cost=cost, fast=fast, leak=leak))
    result, state = ms.solve(model), [1, 0, 0]
    for t, u in enumerate(result.plan["u"]):

        def rates(_, at, u=u, t=t):
            names = {"x": at[0], "y": at[1], "u": u, "exp": np.exp, "leak": [1, 2, 0.5, 1][t]}
            return [-(1 + 3 * u) * at[0] + at[1] + u, eval(f"{fast}*(x - y) - {leak}*y", names), eval(cost, names)]

        state = solve_ivp(rates, (0, 0.5), state, "LSODA", rtol=1e-12, atol=1e-13).y[:, -1]
    assert (result.status, result.objective) == ("optimal", pytest.approx(state[1] + state[2], rel=tolerance))
    assert result.integrator == ("stiff" if leak == "y" else "exact")
    result.save_certificate("proof.json", time_limit=0)
    assert ms.verify(model, "proof.json").objective == pytest.approx(result.objective, rel=1e-11)


def test_the_stiff_method_is_of_third_order_and_damps_what_is_fast():
    def end(rate, substeps):
        text = f'horizon = 1\nstep = 1\nintegrator = "stiff"\nsubsteps = {substeps}\nterminal_cost = "x"\n'
        return ms.check(model_from(text + f'states.x = {{ initial = 1, rate = "{rate}" }}'), {}).objective

    errors = [abs(end("-x**3", count) - 3**-0.5) for count in (16, 32)]
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.2)
    assert abs(end("-1e9*x", 1)) < 1e-8


def test_an_exact_step_of_a_chain_of_integrators_stays_rational():
    text = 'horizon = 2\nstep = "1/3"\nintegrator = "exact"\nterminal_constraints = ["x == 1/9", "v == 0"]\n'
    text += 'states = { x = { initial = 0, rate = "v" }, v = { initial = 0, rate = "u" } }\ncontrols.u.values = [-1, 1]'
    assert ms.solve(model_from(text)).plan["u"] == [1, -1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"controls": {"mode": {"labels": ["off", "on", "off"]}}}, r"controls.mode.labels\[2\].*repeated"),
        ({"controls": {"mode": {"labels": ["off", "on"], "min_dwell": {"of": 2}}}}, "mode.min_dwell.*'of' is unknown"),
        ({"controls": {"mode": {"labels": ["off", "on"], "before": "onn"}}}, "mode.before.*Did you mean 'on'"),
        ({"stage_cost": "where(mode == 'ecco', 1, 0)"}, "stage_cost.*'ecco' is unknown"),
        ({"stage_cost": "where(mode == on, 1, 0)"}, "goes in quotes"),
        ({"index": ["a", "a"]}, r"index\[1\].*repeated"),
        ({"index": ["a"]}, "index: it has 1 labels"),
        ({"constraints": [{"holds": "x >= 0", "penalty": "1 - 2*t"}]}, "penalty.*negative.*t = 1"),
        ({"constraints": [{"holds": "x >= 0", "name": "a"}] * 2}, "'a' is used twice"),
        ({"states": {"x": {"initial": 0, "min": 0, "penalty": -1, "next": "x"}}}, "states.x.penalty.*negative"),
        ({"step": 1, "integrator": "exact", "states": {"x": {"initial": 0, "rate": "x**2"}}}, "x.rate.*affine"),
    ],
)
def test_bad_input_is_refused_with_its_place(change, words):
    document = {"horizon": 2, "states": {"x": {"initial": 0, "next": "x + mode"}}}
    with pytest.raises(ms.ModelError, match=words):
        model_from(document | {"controls": {"mode": {"labels": ["off", "on"]}}} | change)


EVERYTHING = """
horizon = 3
index = ["Mon", "Tue", "Wed"]
step = 0.5
integrator = "{integrator}"
substeps = 2
stage_cost = "interp2(heat['Tank B'], mode, [0, 2], [0, 2], [[0, 2], [1, 2.5]]) + (mode == 'boost')/10"
constraints = [{{ name = "warm", holds = "heat['Tank B'] >= 0.8", penalty = 3 }}]
[states.heat]
names = ["Baker's", "Tank B"]
initial = {{ "Tank B" = 0.5, "Baker's" = 1 }}
min = 0.7
max = 2
penalty = 2
rate = ["mode - heat[0]", "heat[\\"Baker's\\"] - heat[1]"]
[controls]
mode = {{ labels = ["off", "eco", "boost"], before = "off", min_dwell = {{ eco = 2 }} }}
"""


@pytest.mark.filterwarnings("ignore:The integrator is too coarse")
@pytest.mark.parametrize("integrator", ["exact", "stiff"])
def test_each_feature_is_saved_exported_and_certified(integrator, folder, command):
    require_program("csdp")
    model_from(EVERYTHING.format(integrator=integrator)).save("m.toml")
    solved = command.json("solve", "m.toml", "--certificate", "c.json", "-o", "plan.csv", "--plot", "plan.png")
    assert list(solved["plan"]) == ["heat[Baker's]", "heat[Tank B]", "mode"]
    assert command.json("check", "m.toml", "plan.csv")["objective"] == pytest.approx(solved["objective"])
    verdict = command.json("verify", "m.toml", "c.json")
    assert (verdict["status"], verdict["message"]) == ("optimal", "")
    command.json("export", "m.toml", "-o", "m.dat-s")
    output = subprocess.run(["csdp", "m.dat-s", "m.sol"], capture_output=True, text=True, check=True).stdout
    value = float(re.search(r"Primal objective value: (\S+)", output)[1])
    assert value == pytest.approx(command.json("bound", "m.toml")["value"], rel=1e-5)
    assert command.json("recover", "m.dat-s", "m.sol")["plan"] == solved["plan"]
    assert "Tank B" in command("explain", "m.toml", "--latex").out.replace("\\ ", " ")
