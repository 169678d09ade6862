import math
import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import momentsdp as ms
from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.nodes import walk
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from tests.support.helpers import model_from


def stated(**document):
    return statement_of(source_of(model_from({"horizon": 4} | document)))


def domain_of(keys, **more):
    return stated(controls={"u": keys}, **more).controls[0].domain


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("0.1*t - 0.3", lambda t, d: Fraction(t - 3, 10)),
        ("d + 0.2 - t/7", lambda t, d: d + Fraction(1, 5) - Fraction(t, 7)),
        ("3*d", lambda t, d: 3 * d),
        (
            "where(t % 3 == 1, max(d, 0.2)**2, -abs(d)/(1 - 2*t))",
            lambda t, d: max(d, Fraction(1, 5)) ** 2 if t % 3 == 1 else -d / (1 - 2 * t),
        ),
        ("where(t > 0, d/t, 0)", lambda t, d: d / t if t else 0),
        ("sin(pi*t/2)*d + sqrt(2)**2", lambda t, d: [0, 1, 0, -1][t % 4] * d + 2),
    ],
)
def test_bounds_are_the_nearest_floats_to_the_exact_values(text, exact):
    data = [0.1, "1/3", 0.7, 1e-20, 0.1, 1700000000.1]
    lower = domain_of({"min": text}, horizon=6, parameters={"d": data}).lower
    assert lower.tolist() == [float(exact(t, Fraction(str(d)))) for t, d in enumerate(data)]


def test_an_integer_range_ends_exactly():
    domain = domain_of({"integer": True, "min": "0.1*3*10 + 1e-30*t", "max": "sqrt(5)**2 - 1e-30*t"})
    assert [domain.at(t).ravel().tolist() for t in (0, 1)] == [[3, 4, 5], [4]]
    open_ended = domain_of({"integer": True, "min": 0.5})
    assert (open_ended.integer, open_ended.lower[0], open_ended.upper[0]) == (True, 1, math.inf)


def test_members_repeat_only_if_they_are_exactly_equal():
    domain = domain_of({"values": ["0.1 + 0.2", 0.3, 0.30000000000000004, "1/3", "sqrt(2)**2", 2, 2**60 + 1]})
    assert domain.at(0).ravel().tolist() == [0.3, 0.30000000000000004, 1 / 3, 2, 2.0**60]
    assert [one.exact for one in domain.written.values()] == [Fraction(1, 3), 2**60 + 1]
    angles = domain_of({"angle": True, "values": ["pi", "-pi", 0, "4*pi", 1, "1 + 2*pi", math.pi - 1e-15]})
    assert angles.at(0).ravel().tolist() == [0, 1, math.pi - 1e-15, math.pi]


def test_an_initial_value_is_judged_exactly():
    state = {"initial": "0.1 + 0.2", "max": 0.3, "next": "x"}
    assert stated(states={"x": state}).states[0].initial.exact == Fraction(3, 10)
    with pytest.raises(ms.ModelError, match="outside"):
        stated(states={"x": state | {"initial": "0.3 + 1e-30"}})


def test_a_guarded_constant_need_not_have_a_value():
    cost = stated(parameters={"p": 0}, stage_cost="where(p > 0, 1/p, 7)", controls={"u": {}}).stage_cost
    assert rounded(cost.expr)[0] == 7


def test_each_element_of_a_relation_has_its_key_and_text():
    relations = ["0 <= u <= [1, 2]", "[u[i] >= i for i in range(2)]", "balanced"]
    found = stated(controls={"u": {"size": 2}}, constraints=relations, definitions={"balanced": "u[0] == u[1]"})
    assert [(one.key, one.text) for one in found.constraints[2:]] == [
        ("constraints[0][0]", "(u <= [1, 2])[0]"),
        ("constraints[0][1]", "(u <= [1, 2])[1]"),
        ("constraints[1][0]", "u[i] >= i for i = 0"),
        ("constraints[1][1]", "u[i] >= i for i = 1"),
        ("constraints[2]", "balanced"),
    ]


def test_a_linear_system_stays_one_matrix_and_follows_its_exponential():
    document = {"step": 1, "states": {"x": {"size": 2, "initial": [1, 0], "rate": ["x[1]", "u - x[0]"]}}}
    source = source_of(model_from(document | {"horizon": 1, "controls": {"u": {"values": [0]}}}))
    states = statement_of(source, 2000).states
    assert len(walk([state.next.expr for state in states])) < 20
    plan = ms.solve(model_from(document | {"horizon": 1, "substeps": 100, "controls": {"u": {"values": [0]}}})).plan
    assert [plan["x[0]"][1], plan["x[1]"][1]] == pytest.approx([math.cos(1), -math.sin(1)], abs=1e-9)


def test_a_plain_total_in_the_cost_needs_no_state():
    assert not stated(controls={"u": {}}, terminal_cost="3*total(u**2) + 1").states
    assert len(stated(controls={"u": {}}, terminal_cost="total(u)**2").states) == 1


def test_a_dwell_is_also_a_fact():
    control = {"values": [0, 1], "before": [0, 1, 1], "min_up": 3, "max_switches": 2}
    (dwell,) = stated(controls={"u": control}).dwells
    assert (dwell.stays, dwell.max_switches, dwell.before, dwell.held) == ({0: 1, 1: 3}, 2, (1,), 2)
    assert [one.key for one in dwell.constraints] == ["controls.u.min_up", "controls.u.max_switches"]
    assert len(stated(controls={"u": control}, stage_cost="previous(u)").dwells[0].states) == len(dwell.states) - 1


def test_a_chosen_start_has_the_first_domain_and_then_one_value():
    statement = stated(states={"x": {"free_start": True, "min": "1/3 + t", "next": "x + 1"}})
    state, control = statement.states[0].domain, statement.controls[0].domain
    assert (control.lower[0], control.upper[0]) == (1 / 3, math.inf)
    assert np.array_equal(control.lower[1:], control.upper[1:])
    assert state.lower[0] == state.upper[0] == rounded(statement.states[0].initial)[0]
    assert statement.shown == ["x"]


def test_the_statement_is_kept_until_the_model_changes():
    model = ms.load("inventory-12")
    first = statement_of(source_of(model))
    assert statement_of(source_of(model.with_values())) is first
    assert statement_of(source_of(model.with_values(s=1))).states[0].initial.exact == 1
    assert statement_of(source_of(model)) is first
    model.require("s <= 5")
    assert len(statement_of(source_of(pickle.loads(pickle.dumps(model)))).constraints) == 1
    assert len(statement_of(source_of(model)).constraints) == 1


def test_loading_and_solving_a_file_do_not_import_sympy():
    code = "import sys, momentsdp as ms; ms.solve(ms.load('inventory-12')); sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
