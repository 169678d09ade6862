from fractions import Fraction

import numpy as np
import pytest
import sympy

import momentsdp as ms
from momentsdp.examples import example_names
from momentsdp.frontend.algebra.separation import separate
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.python_model import source_of
from tests.support.helpers import example_document
from tests.support.reference import Reference

DEMAND = [1, 2, 1, 1, 1, 3, 6, 4, 2, 1, 2, 4]


def every_feature():
    model = ms.Model(horizon=3, name="all of it")
    price, rate = model.parameter("price", np.array([1.5, 2, 0.5])), model.parameter("rate", Fraction(1, 3))
    wear = model.table("wear", [0, 0.1, 0.7, 2])
    age = model.state("age", initial=0, integer=True, min=0, max=3)
    x = model.state("x", initial=0.1, min=-5, max=4 + rate)
    u, v = model.control("move", components=["u", "v"], values=[[1, 0], [0, 1], [-1, 1]])
    θ = model.control("θ", angle=True, values_by_stage=[[0, sympy.pi / 2], [sympy.atan(2)], [0, "pi"]])
    model.dynamics({age: sympy.Min(age + v, 3), x: rate * x * u + sympy.cos(θ)})
    fee = sympy.Piecewise((2, sympy.Eq(u, 1) & (age < 2)), (wear[age], True))
    model.maximize(stage=price * x - fee + ms.where(model.t >= 1, abs(u - v), 0.25), terminal=-(x**2))
    model.require(x + u <= 2.5, "-1 <= u + v <= 1")
    model.require(sympy.Eq(age, 2), terminal=True)
    return model


def test_a_python_model_matches_brute_force_on_its_saved_text(folder):
    model = every_feature()
    model.save("model.toml")
    loaded = ms.load("model.toml")
    document = to_document(source_of(loaded))
    assert document == to_document(source_of(model))
    assert ms.solve(model).objective == ms.solve(loaded).objective == pytest.approx(Reference(document).optimum())


@pytest.mark.parametrize("name", example_names())
def test_saving_an_example_loses_nothing(name, folder):
    ms.load(name).save("copy.toml")
    assert to_document(source_of(ms.load("copy.toml"))) == to_document(source_of(ms.load(name)))


def test_the_inventory_builder():
    assert ms.solve(ms.inventory(DEMAND, range(4))).objective == 112
    a, b = [1, 2, 3, 1, 2], [4, 0, 1, 2]
    document = example_document("inventory-12") | {
        "horizon": 4,
        "stage_cost": "a*s + b*p + 0.5*p**2",
        "terminal_cost": "a*s",
    }
    document["parameters"] = {"d": DEMAND[:4], "a": a, "b": b}
    assert ms.solve(ms.inventory(DEMAND[:4], [0, 1, 2, 3], a, b, 0.5)).objective == Reference(document).optimum()


@pytest.mark.parametrize("angles", [True, False])
def test_the_knight_builder(angles):
    assert ms.solve(ms.knight(8, 6, ["g2", (7, 4)], angles), all_plans=True).plan_count == 10
    with pytest.raises(ms.ModelError, match="not a square"):
        ms.knight(8, 6, ["z9"])


def test_a_plain_bool_explains_sympy_eq():
    model = ms.Model(1)
    x = model.control("x", values=[0, 1])
    with pytest.raises(ms.ModelError, match=r"sympy\.Eq"):
        model.require(sympy.sin(x) == 1)
    with pytest.raises(ms.ModelError, match=r"sympy\.Eq"):
        ms.where(sympy.sin(x) == 1, 2, 3)


def test_new_values_change_a_copy_and_repeat_no_symbolic_work(command):
    model = ms.load("inventory-12")
    ms.relax(model)
    misses = separate.cache_info().misses
    changed = model.with_values(s=4, d=[3] * 12)
    ms.relax(changed)
    assert separate.cache_info().misses == misses
    document = example_document("inventory-12") | {"parameters": {"d": [3] * 12}}
    document["states"]["s"]["initial"] = 4
    expected = Reference(document).dynamic_program()
    assert (ms.solve(changed).objective, ms.solve(model).objective) == (expected, 112)
    assert (
        command.json("solve", "inventory-12", "--set", "s=2*2", "--set", "d=" + ",".join("3" * 12))["objective"]
        == expected
    )
    command.refuses("solve", "inventory-12", "--set", "dd=1", saying="Did you mean 'd'")
