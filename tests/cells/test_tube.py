"""On random small models, no bound, value bound or box from cells cuts off a plan that brute force finds."""

import copy
import math
import random

import numpy as np
import pytest

import momentsdp as ms
from momentsdp.engine.costates import costates
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.methods.cells.axes import Axes
from momentsdp.methods.cells.enclosing import tube_box, value_bound_from_anywhere
from momentsdp.methods.cells.layer import TooManyEdges
from momentsdp.methods.cells.tube import Refiner
from momentsdp.methods.cells.value_bound import TubeValueBound, tightened_box
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import replay
from momentsdp.problem.variable_bounds import VariableBounds, declared_lowest
from momentsdp.resources import Clock
from tests.support.helpers import model_from
from tests.support.reference import Reference

TERMS = [
    *("sin(2*X + u)", "X*Y/(1 + Y**2)", "exp(-X**2)", "sqrt(1.1 + Y**2)", "atan(X*u)", "log(2 + cos(Y))", "u*d"),
    *("abs(X - 0.213)", "min(X, Y + 0.117)", "where(X > 0.1317, Y, u)", "((X + 0.3719) % 1.31)", "X", "Y", "k*Y"),
]


def random_document(seed):
    """X and Y are the states x and y, before they are shifted and scaled."""
    pick = random.Random(seed)
    shift, scale = pick.choice([(0, 1), (0, 1), (1000, 1), (0, 1e-4), (-3e5, 1e3)])

    def formula(count, terms=TERMS):
        text = " + ".join(f"{pick.choice([-0.9, -0.4, 0.3, 0.7])}*{term}" for term in pick.sample(terms, count))
        return text.replace("X", f"((x - {shift})/{scale})").replace("Y", f"((y - {shift})/{scale})")

    def state(name):
        ends = {key: shift + scale * end for key, end in (("min", -1.737), ("max", 1.913)) if pick.random() < 0.3}
        move = f"{shift} + 0.6*({name} - {shift}) + {scale}*({formula(2)} + {pick.choice([0.31, -0.53])}*u)"
        return {"initial": shift + scale * pick.choice([0, 0.5]), "next": move, **ends}

    final = [term for term in TERMS if "u" not in term]
    size, horizon = pick.choice([1e-5, 1, 1, 1e6]), pick.randint(4, 5)
    document = {
        "horizon": horizon,
        "sense": pick.choice(["min", "max"]),
        "stage_cost": f"{size}*({formula(3)} + 0.2*u**2)",
        "terminal_cost": f"{size}*({formula(2, final)} + {pick.choice([0, 50])})",
        "parameters": {"d": [pick.choice([-1, 0.3, 1]) for _ in range(horizon)]},
        "states": {"x": state("x"), "k": {"initial": 0, "values": [0, 1], "next": "1 - k"}, "y": state("y")},
        "controls": {"u": {"values": [-1, 0.1, 1]}},
    }
    if seed % 2 == 0:
        document["states"]["k"]["next"] = "where(u > 0, 1 - k, k)"
    if pick.random() < 0.5:
        document["constraints"] = [f"{formula(2)} <= 0.8123"]
    if pick.random() < 0.3:
        document["terminal_constraints"] = [f"{formula(1, final)} <= 0.3217"]
    return document


def without_limits(document):
    states = {name: {key: one[key] for key in one.keys() - {"min", "max"}} for name, one in document["states"].items()}
    return document | {"states": states, "constraints": [], "terminal_constraints": []}


def problem_of(document):
    return Problem(statement_of(source_of(model_from(document))))


def brute_force(document):
    """Each plan's costs to go as a minimum, its (states, N + 1) and its controls; the cheapest first."""
    reference, plans = Reference(document), []
    for _, states, choices in reference.plans():
        costs = [reference.step(t, states[t], choice)[1] for t, choice in enumerate(choices)]
        tails = reference.sign * np.cumsum([reference.final(states[-1]), *costs[::-1]])[::-1]
        plans.append((tails, np.array(states, float).T, np.array([[*one.values()] for one in choices]).T))
    return sorted(plans, key=lambda plan: plan[0][0])


def tubes(problem, cutoff, efforts, tilts=()):
    """From the second pass on, each takes the next of the `tilts`."""
    axes, clock = Axes(problem), Clock()
    bounds = VariableBounds(problem.declared_box(), declared_lowest(problem, clock), cutoff)
    refiner = Refiner(axes, bounds.lowest)
    tube, tilts = refiner.whole(bounds), iter(tilts)
    for effort in efforts:
        found = refiner.refine(tube, effort, cutoff, clock, 2**28)
        yield found
        if found.is_whole and not (tube := found).cells:
            return
        if (more := next(tilts, None)) is not None:
            tube = refiner.tilted(tube, more)


def check_tubes(problem, plans, cutoff, efforts, tilts=()):
    """Returns the last bound."""
    tails, states, controls = (np.array(part) for part in zip(*plans, strict=True))
    slack, under = 1e-9 * np.abs(tails).max(), tails[:, 0] <= cutoff
    tails, states, controls, axes = tails[under], states[under], controls[under], Axes(problem)
    blur = 1e-10 * np.abs(states).max(axis=(0, 2))[:, None] * ~problem.finite[: problem.state_count, None]
    for tube in tubes(problem, cutoff + slack, efforts, tilts):
        assert tube.bound <= tails[0, 0] + slack
        if not tube.is_whole:
            continue
        value_bound, box = TubeValueBound(axes, tube), tightened_box(axes, tube, problem.declared_box())
        for stage in range(1, problem.horizon + 1):
            exact = states[:, :, stage].T
            for errors in (blur + 0 * exact, 1e8 * blur + 0 * exact):
                assert (value_bound.cost_to_go(stage, exact + 0.9 * errors, errors) <= tails[:, stage] + slack).all()
        count = problem.state_count
        assert (box.lower[:count] - blur <= states).all() and (states <= box.upper[:count] + blur).all()
        assert (box.lower[count, :-1] <= controls).all() and (controls <= box.upper[count, :-1]).all()
    return tube.bound


@pytest.mark.parametrize("seed", [*range(14), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(14, 400))])
def test_cells_keep_every_plan_under_the_cutoff(seed):
    """Odd seeds let the control take any value between its members, which keeps the plans that were listed."""
    document = random_document(seed)
    plans = brute_force(document)
    if not plans:
        assert [*tubes(problem_of(document), math.inf, [4, 64, 1000])][-1].bound == math.inf
        return
    if seed % 2:
        document = copy.deepcopy(document) | {"controls": {"u": {"min": -1, "max": 1}}}
    cutoff = plans[random.Random(seed).choice([0, len(plans) // 4, -1])][0][0]
    bound = check_tubes(problem_of(document), plans, cutoff, [2, 4, 8, 20, 60, 200 if seed % 2 else 1000])
    assert bound > -math.inf if seed % 2 else bound == pytest.approx(plans[0][0][0], rel=1e-7, abs=1e-11)


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 200))])
def test_any_costates_keep_every_plan_under_the_cutoff(seed):
    """Even seeds have no stage cost, so that the costates also cut off states that cannot be reached."""
    document, pick = random_document(seed + 1000), np.random.default_rng(seed)
    document |= {"stage_cost": "0"} if seed % 2 == 0 else {}
    plans = brute_force(document) or brute_force(document := without_limits(document))
    problem = problem_of(document | ({"controls": {"u": {"min": -1, "max": 1}}} if seed % 4 > 1 else {}))
    costs, states = np.array([plan[0][0] for plan in plans]), np.array([plan[1] for plan in plans])
    usual = (np.ptp(costs) + 1e-3 * abs(costs[0])) / (np.ptp(states, axis=(0, 2))[:, None] + 1e-9)
    tilts = usual * pick.normal(size=(3, *states.shape[1:]))
    bound = check_tubes(problem, plans, costs[len(costs) // 4], [4, 8, 20, 60, 300], tilts)
    assert bound > -math.inf if seed % 4 > 1 else bound == pytest.approx(costs[0], rel=1e-6, abs=1e-11)


def test_threads_give_the_same_tube(monkeypatch):
    for name in ("images.CHUNK", "forward.EDGES", "backward.SHEETS"):
        monkeypatch.setattr(f"momentsdp.methods.cells.{name}", 200)
    problem = problem_of(without_limits(random_document(1)) | {"controls": {"u": {"min": -1, "max": 1}}})
    clock = Clock()
    bounds = VariableBounds(problem.declared_box(), declared_lowest(problem, clock))
    one, three = (Refiner(Axes(problem), bounds.lowest, threads) for threads in (1, 3))
    first, second = (each.refine(each.whole(bounds), 2000, math.inf, clock, 2**28) for each in (one, three))
    assert first.bound == second.bound > -math.inf and max(len(one.owner) for one in first.moves) > 600
    for mine, other in zip(first.cells, second.cells, strict=True):
        assert np.array_equal(mine.boxes, other.boxes) and np.array_equal(mine.planes, other.planes)


def test_costates_are_the_slopes_of_the_cost_to_go_and_raise_the_bound():
    """Spending u costs 2 u^2 - 4 u. A stock of 5 for ten stages makes each u 1/2, and a unit of it worth 2."""
    document = {
        "horizon": 10,
        "stage_cost": "2*u**2 - 4*u + 0.01*y**2",
        "states": {"x": {"initial": 5, "min": 0, "next": "x - u"}, "y": {"initial": 0, "next": "0.5*y + u - 0.5"}},
        "controls": {"u": {"min": 0, "max": 1}},
    }
    problem = problem_of(document)
    plan = replay(problem, np.full((1, 10), 0.5))
    found = costates(problem, plan, Clock())
    assert found[:, 1:] == pytest.approx(np.array([[-2.0], [0]]).repeat(10, axis=1), abs=1e-5)
    plain, tilted = ([*tubes(problem, plan.cost + 1e-9, [32, 32], one)][-1].bound for one in ([], [found]))
    assert plain < tilted <= plan.cost + 1e-9


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 60))])
def test_the_grid_bounds_the_cost_to_go_from_any_state(seed, monkeypatch):
    monkeypatch.setattr("momentsdp.methods.cells.enclosing.MOST_GRID_BOXES", 1024)
    document, pick = random_document(seed), np.random.default_rng(seed)
    reference = Reference(document)
    paths = np.hstack([np.array(reference.initial)[:, None], *(plan[1] for plan in brute_force(document))])
    lower, upper = paths.min(axis=1), paths.max(axis=1)
    controls = {"controls": {"u": {"min": -1, "max": 1}}} if seed % 2 else {}
    problem = Problem(problem_of(document | controls).stated, from_anywhere=True)
    value_bound, stage = value_bound_from_anywhere(problem, lower, upper, Clock()), problem.horizon - 2
    states = lower[:, None] + (upper - lower)[:, None] * pick.uniform(-0.2, 1.2, (3, 40))
    states[1] = pick.integers(2, size=40)
    optima = [reference.optimum(stage, tuple(state)) for state in states.T.tolist()]
    optima = np.array([np.inf if one is None else reference.sign * one for one in optima])
    slack = 1e-9 * np.abs(optima[optima < np.inf]).max(initial=0)
    assert (value_bound.cost_to_go(stage, states) <= optima + slack).all()


def test_the_cost_to_go_of_a_result_is_close_far_from_its_plan_and_on_the_seam():
    reference, result = Reference(SPINNING), ms.solve(model_from(SPINNING))
    for stage, theta in ((3, 8.5), (3, -3 * math.pi), (0, math.pi)):
        optimum = reference.optimum(stage, (theta, -0.4))
        assert 0.9 * optimum < result.cost_to_go(stage, {"theta": theta, "speed": -0.4}) <= optimum


SPINNING = {
    "horizon": 7,
    "stage_cost": "((theta + pi) % (2*pi) - pi)**2 + 0.1*speed**2",
    "states": {
        "theta": {"initial": 3, "next": "theta + speed"},
        "speed": {"initial": 0.1, "next": "speed + 0.7*sin(theta) + u"},
    },
    "controls": {"u": {"values": [-1.1, 0.9]}},
}
ON_A_CIRCLE = {
    "horizon": 7,
    "stage_cost": "x**2 + cos(a)",
    "states": {"a": {"initial": 3, "angle": True, "next": "a + u"}, "x": {"initial": 0, "next": "0.8*x + sin(a)"}},
    "controls": {"u": {"values": [-1.1, 2.3]}},
}


@pytest.mark.parametrize("document", [SPINNING, ON_A_CIRCLE])
def test_one_turn_of_cells_serves_a_periodic_state(document):
    problem, plans = problem_of(document), brute_force(document)
    assert Axes(problem).periods[0].length == pytest.approx(2 * math.pi)
    assert np.abs([plan[1][0] for plan in plans]).max() > 10
    assert check_tubes(problem, plans, plans[-1][0][0], [3, 10, 300]) == pytest.approx(plans[0][0][0])


@pytest.mark.parametrize(
    ("change", "period"),
    [
        ({"stage_cost": "cos(3*theta + speed)"}, 2 * math.pi),
        ({"stage_cost": "theta % (4*pi)"}, 4 * math.pi),
        ({"stage_cost": "cos(theta/2)"}, None),
        ({"stage_cost": "theta % 1"}, None),
        ({"stage_cost": "cos(theta*speed)"}, None),
        ({"terminal_cost": "theta"}, None),
        ({"constraints": ["theta <= 20"]}, None),
        ({"states": SPINNING["states"] | {"theta": {"initial": 3, "next": "0.5*theta + speed"}}}, None),
        ({"states": SPINNING["states"] | {"theta": {"initial": 3, "max": 9, "next": "theta + speed"}}}, None),
    ],
)
def test_a_period_is_found_only_where_every_formula_has_it(change, period):
    found = Axes(problem_of(SPINNING | change)).periods.get(0)
    assert (found and found.length) == (period and pytest.approx(period))


def test_a_sum_that_only_adds_up_is_never_cut():
    document = copy.deepcopy(SPINNING) | {"terminal_cost": "3*used"}
    document["states"]["used"] = {"initial": 0, "next": "used + cos(speed)"}
    problem, plans = problem_of(document), brute_force(document)
    assert Axes(problem).bent.tolist() == [True, True, False]
    check_tubes(problem, plans, plans[40][0][0], [3, 10, 30])


def test_states_that_cannot_be_bounded_lower_the_bound_and_give_no_value_bound():
    document = {
        "horizon": 3,
        "stage_cost": "u**2",
        "terminal_cost": "-atan(x)**2",
        "states": {"x": {"initial": 1, "next": "1/(x + u)"}},
        "controls": {"u": {"min": -2, "max": 2}},
    }
    (tube,) = tubes(problem_of(document), 0.0, [50])
    assert not tube.is_whole
    assert -3 < tube.bound <= -(math.pi**2) / 4 + 1


def test_a_pass_stops_at_its_memory():
    problem, clock = problem_of(SPINNING), Clock()
    bounds = VariableBounds(problem.declared_box(), declared_lowest(problem, clock))
    refiner = Refiner(Axes(problem), bounds.lowest)
    size = refiner.refine(refiner.whole(bounds), 100, math.inf, clock, 2**28).size
    with pytest.raises(TooManyEdges):
        refiner.refine(refiner.whole(bounds), 100, math.inf, clock, size // 2)


def test_the_box_of_the_tube_is_narrow_and_the_same_every_time():
    problem, plans = problem_of(SPINNING), brute_force(SPINNING)
    first, second = (tube_box(problem, problem.declared_box(), plans[0][0][0] + 1e-9, Clock()) for _ in range(2))
    assert np.array_equal(first.lower, second.lower) and np.array_equal(first.upper, second.upper)
    assert (first.lower[:2] <= plans[0][1]).all() and (plans[0][1] <= first.upper[:2]).all()
    assert (first.upper[1] - first.lower[1] < 0.1 * np.ptp(plans[0][1][1]))[:-1].all()  # the last speed is free
