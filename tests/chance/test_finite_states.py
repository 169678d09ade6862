"""Finite states under chance, against the scenario tree in fractions."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsdp as ms
from tests.chance.trees import Tree
from tests.support.helpers import ROOT, example_document, model_from

MODELS = ROOT / "benchmarks" / "models" / "chance"
INDEX = json.loads((MODELS / "index.json").read_text())
seeds = st.integers(0, 10**6)


def agrees(tree):
    optimum, result = tree.optimum(), ms.solve(model_from(tree.document()))
    if optimum == math.inf:
        assert result.status == "infeasible" and result.conflict and "under every outcome" in result.message
        return
    assert result.status == "optimal" and result.plan is None
    assert tree.sign * result.bound <= optimum + 1e-10 * (tree.horizon == "infinite")
    assert tree.sign * result.objective == pytest.approx(float(optimum), abs=1e-7, rel=1e-7)
    assert float(tree.optimum(result.policy)) == pytest.approx(float(optimum), abs=1e-7, rel=1e-7)


@settings(max_examples=40)
@given(seeds)
def test_value_and_policy_agree_with_the_scenario_tree(seed):
    agrees(Tree(seed))


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_without_an_end_they_agree_with_a_long_tree(seed):
    tree, limit = Tree(seed, endless=True), sys.getrecursionlimit()
    tree.discount /= 2 * tree.discount
    sys.setrecursionlimit(10_000)
    try:
        agrees(tree)
    finally:
        sys.setrecursionlimit(limit)


@settings(max_examples=15)
@given(seeds, st.sampled_from(["cells", "moments", "grid"]))
def test_no_other_method_passes_the_optimum(seed, method):
    tree = Tree(seed)
    optimum, result = tree.optimum(), ms.solve(model_from(tree.document()), methods=[method], order=1)
    assert optimum == math.inf if result.status == "infeasible" else tree.sign * result.bound <= optimum
    if result.objective is not None:
        assert tree.sign * result.objective == pytest.approx(float(tree.optimum(result.policy)), abs=1e-9)


@settings(max_examples=15)
@given(seeds, st.booleans())
def test_the_checker_proves_the_optimum_and_no_edit_proves_more(tmp_path_factory, seed, endless):
    tree, path = Tree(seed, endless), tmp_path_factory.mktemp("chance") / "c.json"
    result = ms.solve(model := model_from(tree.document()))
    result.save_certificate(path)
    verdict, content, random = ms.verify(model, path), json.loads(path.read_text()), np.random.default_rng(seed)
    if result.status == "infeasible":
        assert verdict.status == "infeasible"
        return
    assert verdict.objective == pytest.approx(result.objective, abs=1e-6)
    assert verdict.bound == pytest.approx(result.objective, abs=1e-6)
    content["values"] = {name: one + random.normal() for name, one in content["values"].items()}
    for row in content["policy"].values():
        row[-1] = 1 - row[-1] if random.random() < 0.3 else row[-1]
    path.write_text(json.dumps(content))
    if (edited := ms.verify(model, path)).status != "invalid":
        assert tree.sign * edited.bound - 1e-6 <= tree.sign * result.objective <= tree.sign * edited.objective + 1e-6


@pytest.mark.parametrize(
    "name", ["newsvendor", "small-inventory", "forest", "reorder-point", "car-rental", "push-left-or-right"]
)
def test_published_optima(name):
    result = ms.solve(ms.load(MODELS / f"{name}.toml"))
    assert result.status == "optimal" and result.evaluation in ("exact", "certified")
    assert [result.objective, result.bound] == pytest.approx([INDEX[name]["value"]] * 2, rel=1e-8)


def test_the_reorder_policy_is_the_published_one():
    result, stock = ms.solve(ms.load(MODELS / "reorder-point.toml")), np.arange(-20, 60)
    assert result.policy(0, stock)["order"].tolist() == np.where(stock <= 15, 65 - stock, 0).tolist()


def test_a_noise_with_one_outcome_gives_the_plan(folder):
    document = example_document("inventory-12")
    demands = document["parameters"].pop("d")
    result = ms.solve(model_from(document | {"noises": {"d": {"values_by_stage": [[one] for one in demands]}}}))
    assert (result.status, result.objective) == ("optimal", 112)
    plan = {"p": result.simulate(1).paths["p"][0].tolist()}
    assert ms.check(ms.load("inventory-12"), plan).objective == 112


def test_a_discount_needs_no_noise_and_the_checker_follows_it(folder):
    text = 'horizon = 3\ndiscount = 0.5\nstage_cost = "u"\nterminal_cost = "7*x"\n'
    model = model_from(text + '[states]\nx = {initial = 2, min = 0, next = "x - u"}\n[controls]\nu = {values = [0, 1]}')
    result = ms.solve(model)
    assert (result.objective, result.plan["u"]) == (0.75, [0, 1, 1])
    assert result.save_certificate("c.json")[:2] == ("optimal", 0.75)


def test_an_average_that_depends_on_luck_and_on_a_design():
    model = model_from("""
        horizon = "infinite"
        average = true
        stage_cost = "rent[place] + 0.5*lucky"
        tables.rent = [0, 4, 1]
        variables.lucky = { values = [0, 1] }
        noises.fate = { values = [0, 1, 2], probabilities = "[0.5, 0.25 - 0.2*lucky, 0.25 + 0.2*lucky]" }
        states.place = { initial = 0, values = [0, 1, 2], next = "where(place == 0, fate, place)" }
    """)
    result = ms.solve(model)
    assert (result.status, result.variables) == ("optimal", {"lucky": 1})
    assert result.objective == pytest.approx(0.5 + 0.1 * 4 + 0.9)


def test_a_rare_late_dead_end_is_avoided_and_an_impossible_one_is_not():
    text = """
        horizon = "infinite"
        discount = 0.5
        stage_cost = "-risk"
        noises.slip = { values = [0, 1], probabilities = "[1 - %s*risk, %s*risk]" }
        states.harm = { initial = 0, integer = true, min = 0, max = 30, next = "where(harm > 0, harm + 1, slip)" }
        controls.risk = { values = [0, 1] }
    """
    assert ms.solve(model_from(text % ("1e-11", "1e-11"))).policy(0, [0]) == {"risk": 0}
    assert ms.solve(model_from(text % (0, 0))).objective == pytest.approx(-2)


def test_a_formula_without_a_value_is_named():
    document = Tree(0).document() | {"constraints": [], "stage_cost": "1/(u - u*z + z - 1) + v"}
    with pytest.raises(ms.ModelError, match=r"stage_cost: division by zero .*z = 1"):
        ms.solve(model_from(document))


def test_the_table_is_written_as_csv(folder, command):
    command.json("solve", MODELS / "forest.toml", "-o", "policy.csv")
    assert Path("policy.csv").read_text().split() == ["age,cut", "0,0", "1,0", "2,0"]


def test_an_open_range_is_not_cut_to_what_the_start_needs():
    text = (MODELS.parent / "chance-added" / "monthly-stock.toml").read_text()
    full, empty = (ms.solve(model_from(text.replace("initial = 0", f"initial = {start}"))) for start in (3, 0))
    assert full.policy(0, [0]) == empty.policy(0, [0]) == {"order": 3}
    assert empty.objective == pytest.approx(67 / 16)
