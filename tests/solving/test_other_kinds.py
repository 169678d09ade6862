"""Finite controls, in models unlike the examples."""

import math

import pytest

import momentsdp as ms
from tests.support import kinds
from tests.support.helpers import EXPECTED, example_document, model_from
from tests.support.reference import Reference


@pytest.mark.usefixtures("boxes_early")
@pytest.mark.parametrize("relaxation", ["auto", "joint"])
@pytest.mark.parametrize(
    "document",
    [kinds.converter(3), kinds.minimum_up_times(24), kinds.TOUCHING],
    ids=["converter", "up-times", "touching"],
)
def test_against_a_plain_dynamic_program(document, relaxation):
    reference, result = Reference(document), ms.solve(model_from(document), relaxation=relaxation)
    assert result.status == "optimal"
    assert [result.objective, reference.cost_of(result.plan)] == pytest.approx([reference.dynamic_program()] * 2)


@pytest.mark.slow
def test_a_converter_too_long_for_the_search_alone():
    """The condensed form and the joint relaxation prove the same optimum."""
    document = kinds.converter(18)
    quickest = ms.solve(model_from(document))
    steered = ms.solve(model_from(document), methods=["moments", "sweep", "buckets"])
    assert (quickest.status, steered.status, steered.relaxation.kind) == ("optimal", "optimal", "joint")
    assert [quickest.objective, steered.objective] == pytest.approx([Reference(document).cost_of(steered.plan)] * 2)


def test_a_thirty_by_thirty_board_with_its_ties_counted():
    rooks, ways = [(5, 9), (12, 20), (23, 14)], {(1, 1): 1}
    files, ranks = (set(range(1, 31)) - set(lines) for lines in zip(*rooks, strict=True))
    jumps = [(u, v) for u in (-2, -1, 1, 2) for v in (-2, -1, 1, 2) if abs(u) != abs(v)]
    for _ in range(34):
        ways = {(x, y): sum(ways.get((x - u, y - v), 0) for u, v in jumps) for x in files for y in ranks}
    result = ms.solve(ms.knight(30, 34, rooks), all_plans=True, max_plans=7)
    assert (result.objective, result.plan_count, len(result.plans)) == (0, ways[30, 30], 7)
    assert result.plan_count > 10**11


def test_ties_beyond_any_machine_integer(command, folder):
    (folder / "m.toml").write_text("horizon = 100\n[controls.u]\nvalues = [0, 1, 2]\n")
    assert command.json("solve", "m.toml", "--all", "--max-plans", "2")["plan_count"] == 3**100


@pytest.mark.parametrize("name", ["oscillator-100", "fishing-60"])
def test_states_need_no_bounds(name):
    document = example_document(name)
    for state in document["states"].values():
        del state["min"], state["max"]
    result = ms.solve(model_from(document))
    assert (result.status, result.objective) == ("optimal", pytest.approx(EXPECTED[name]["optimum"]))


def test_a_long_horizon_takes_its_plan_from_the_relaxation():
    demand = example_document("inventory-24")["parameters"]["d"] * 400
    result = ms.solve(ms.inventory(demand, range(6)))
    assert (result.status, result.objective, result.proof) == ("optimal", 145200, "relaxation")


@pytest.mark.usefixtures("boxes_early")
@pytest.mark.parametrize("relaxation", ["auto", "joint"])
def test_finite_states_that_wrap_or_follow_a_continuous_one(relaxation):
    document = {
        "horizon": 4,
        "stage_cost": "cos(a) + k*u - x",
        "states": {
            "a": {"initial": 0, "angle": True, "values": [0, "pi/2", "pi", "-pi/2"], "next": "a + u*pi"},
            "x": {"initial": 0, "next": "x + u"},
            "k": {"initial": 0, "values": [-1, 0, 1, 3], "next": "2*x"},
        },
        "controls": {"u": {"values": [-0.5, 0.5, 1]}},
    }
    result = ms.solve(model_from(document), relaxation=relaxation)
    assert list(result.plan) == ["a", "x", "k", "u"]
    assert result.objective == pytest.approx(Reference(document).optimum())


@pytest.mark.usefixtures("boxes_early")
def test_a_formula_may_be_undefined_where_no_plan_goes():
    document = example_document("inventory-24") | {"stage_cost": "s + p**2 + 6/p", "constraints": ["p >= 1"]}
    assert ms.solve(model_from(document)).objective == pytest.approx(Reference(document).dynamic_program())


def test_nearly_meeting_a_constraint_is_not_enough():
    document = {
        "horizon": 8,
        "terminal_constraints": ["x**2 <= 0"],
        "states": {"x": {"initial": 1, "next": "u*x"}},
        "controls": {"u": {"values": [0.1, 1]}},
    }
    assert ms.solve(model_from(document)).status == "infeasible"


def test_close_states_on_a_lattice_are_not_merged():
    document = {
        "horizon": 2,
        "stage_cost": "u",
        "terminal_constraints": ["x - 10**13 >= 2"],
        "states": {"x": {"initial": 10**13, "next": "x + u"}},
        "controls": {"u": {"values": [0, 1]}},
    }
    assert ms.solve(model_from(document)).plan["u"] == [1, 1]


def test_too_many_controls_to_list_go_to_branching(monkeypatch):
    monkeypatch.setattr("momentsdp.problem.choices.MOST_CHOICES_TO_LIST", 1)
    monkeypatch.setattr("momentsdp.local.candidates.MOST_CHOICES_TO_SAMPLE", 1)
    monkeypatch.setattr("momentsdp.lowering.joint.split.MOST_BLOCK_SUBDOMAINS", 4)
    monkeypatch.setattr("momentsdp.lowering.joint.split.MOST_LOOSENED_ENTRIES", 0)
    cost = " + ".join(f"{math.sin(7 * i + j):.2f}*x{i}*x{j}" for i in range(7) for j in range(i))
    document = kinds.static(cost, **{f"x{i}": {"values": [-1, 1]} for i in range(7)})
    result = ms.solve(model_from(document))
    assert (result.status, result.objective) == ("optimal", pytest.approx(Reference(document).optimum()))
