"""The checker against brute force: the same plans and costs, and never a bound past the optimum."""

import copy
import json
import math
import random
import re
from pathlib import Path

import pytest
from flint import arb, ctx
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsdp as ms
from momentsdp import checker
from momentsdp.checker.certificate import FORMAT, Meter
from momentsdp.checker.forms import compiled, forms_of
from momentsdp.checker.horizon import Horizon
from momentsdp.checker.model import Model
from momentsdp.checker.verdict import objective_of
from momentsdp.portfolio import methods
from momentsdp.proof.claims import Bound, Scope
from momentsdp.proof.ledger import Ledger
from momentsdp.proving import branching, cells
from momentsdp.resources import Clock
from tests.model.test_expressions import EXPRESSIONS, TABLES
from tests.passes import test_plans_are_kept as kinds
from tests.proof.test_ledger import CURVED, LOTS, OPTIMUM, POOR, WALK, with_a_lie
from tests.support.as_written import AsWritten
from tests.support.helpers import ROOT, model_from

FEATURES = [
    kinds.with_vectors,
    kinds.with_rates,
    kinds.with_memory,
    kinds.with_dwells,
    kinds.with_totals,
    kinds.with_starts,
]
HEADING = {"format": FORMAT, "version": 1}


def drawn(seed):
    rng, feature = random.Random(seed), FEATURES[seed % len(FEATURES)]
    feature(rng, document := kinds.plain(rng, 2 if feature in FEATURES[:2] + FEATURES[-1:] else 4))
    return document


def evidence_of(document, kind, steps=4):
    """With no cutoff, which could hide a false bound."""
    with ctx.workprec(128):
        horizon = Horizon(Model(document, None), 2, Meter())
        if (ranges := horizon.ranges(arb.pos_inf())) is None:
            return {"leaves": [{}]}
        if kind == "dual":
            found = branching.branch(horizon, ranges, 1, arb.pos_inf(), Clock())
        else:
            found = cells.layers(horizon, ranges, arb.pos_inf(), {}, Clock())
        *_, last = [{}, *(one for _, (_, one) in zip(range(steps), found, strict=False))]
        return last()[1] if callable(last) else last


def verdict_of(document, content):
    Path("c.json").write_text(json.dumps(HEADING | content))
    return checker.verify(document, Path("c.json"))


def assert_true(verdict, document):
    referee = AsWritten(document)
    if (optimum := referee.optimum()) is not None:
        assert verdict.status != "infeasible"
        assert verdict.bound is None or referee.sign * (verdict.bound - optimum) <= 1e-9 * (1 + abs(optimum))
    return optimum


@pytest.mark.parametrize("seed", range(36))
def test_the_checker_reads_the_same_plans_and_proves_no_more(seed, folder):
    document, rng = drawn(seed), random.Random(seed)
    plans, sign = AsWritten(document).plans(), AsWritten(document).sign
    for cost, plan in rng.sample(plans, min(3, len(plans))):
        assert sign * float(objective_of(document, {"plan": plan})) == pytest.approx(cost)
    assert_true(verdict_of(document, evidence_of(document, "dual")), document)
    verdict = verdict_of(document, evidence_of(document, "cells"))
    optimum = assert_true(verdict, document)
    if seed % len(FEATURES) > 1:  # every state is listed, so the cells are exact
        assert verdict.bound == (optimum if optimum is None else pytest.approx(optimum))


@pytest.mark.parametrize("kind", ["dual", "cells"])
@pytest.mark.parametrize("document", [WALK, CURVED, LOTS | {"constraints": ["make <= 9*on", "make <= 9"]}])
def test_changed_numbers_never_give_a_bound_past_the_optimum(document, kind, folder):
    rng, text, bounds = random.Random(0), json.dumps(evidence_of(document, kind, 3)), 0
    optimum = ms.solve(model_from(document), gap=1e-3).objective

    def changed(found):
        if rng.random() > 4 / text.count(","):
            return found[0]
        return repr(float(found[0]) * rng.choice([-1, 0, 0.9, 1.1, 50])) if "." in found[0] else str(rng.randrange(4))

    for _ in range(15):
        content = json.loads(re.sub(r"-?\d+(\.\d+)?(e[-+]?\d+)?", changed, text)) | {"cutoff": optimum + rng.random()}
        verdict = verdict_of(document, content)
        bounds += verdict.bound is not None
        assert verdict.status != "infeasible" and (verdict.bound is None or verdict.bound <= optimum + 1e-7)
    assert bounds


def inference_switched_off(rule):
    """What each rule of inference must not forget; and a proof that gains by it if it does."""
    halves, image, parents = Horizon.halves, checker.horizon.image, checker.cells.Cells._parents
    first_choice = {"splits": [[1, 0.5], None, None], "leaves": [{}, {}]}
    return {
        "cutoff": (checker.verdict, "min", lambda bounds: min(bounds[1:]), {"cutoff": -1e9, "leaves": [{}]}),
        "split": (Horizon, "halves", lambda *given: (halves(*given)[0], None), first_choice),
        "range": (checker.horizon, "image", lambda *given: (image(*given)[1],) * 2, {"leaves": [{}]}),
        "dual": (
            checker.dual.Rows,
            "_span",
            lambda _, monomial: (arb(int(not monomial)),) * 2,
            {"leaves": [{"dual": {}}]},
        ),
        "bellman": (checker.chance, "min", max, {"values": {}}),
        "cells": (
            checker.cells.Cells,
            "_parents",
            lambda c, t, key, box: parents(c, t, key, box) if t < 1 or box[0][1] < 1 else (),
            None,
        ),
    }[rule]


@pytest.mark.parametrize("rule", re.findall(r"(?m)^    (\w+)  .*\.py$", checker.__doc__))
def test_with_a_rule_of_inference_switched_off_a_bound_passes_the_optimum(rule, folder, monkeypatch):
    document = {
        "horizon": 1,
        "stage_cost": "-u",
        "states": {"x": {"initial": 0, "next": "x + 1.000001*u"}},
        "controls": {"u": {"values": [0, 1]}},
    }
    owner, name, forgetful, content = inference_switched_off(rule)
    content = evidence_of(document, "cells") if content is None else content
    checked = document | ({"noises": {"w": {"values": [0]}}} if rule == "bellman" else {})
    assert_true(verdict_of(checked, content), document)
    monkeypatch.setattr(owner, name, forgetful, raising=False)
    with pytest.raises(AssertionError):
        assert_true(verdict_of(checked, content), document)


@pytest.mark.parametrize("kind", ["dual", "cells"])
def test_a_changed_model_is_judged_on_its_merits(kind, folder):
    rng, content = random.Random(0), evidence_of(WALK, kind, 3)
    for _ in range(10):
        document = copy.deepcopy(WALK)
        document["stage_cost"] = f"(x - {rng.uniform(0.5, 1.5):.2f})**2 + {rng.uniform(-0.2, 0.2):.2f}*u"
        document["states"]["x"]["next"] = f"{rng.uniform(0.7, 0.9):.2f}*x + 0.7*u"
        assert_true(verdict := verdict_of(document, content), document)
        assert verdict.status in ("bounded", "invalid")


@pytest.mark.parametrize("name", [method.name for method in methods.all_methods()])
def test_a_false_bound_of_any_method_is_not_confirmed(name, folder, monkeypatch):
    def lie(ledger):
        return Bound(ledger.submit(POOR).cost, Scope(), "search")

    monkeypatch.setattr(Ledger, "is_strict", False)
    with_a_lie(monkeypatch, name, lie, after_a_plan=False)
    result = ms.solve(model := model_from(WALK), methods=[name])
    assert (result.status, result.objective > OPTIMUM + 1) == ("optimal", True)
    assert "proves only" in result.save_certificate("c.json", time_limit=0.3).message
    verdict = ms.verify(model, "c.json")
    assert (verdict.status, verdict.bound <= OPTIMUM + 1e-9) == ("bounded", True)


@given(
    EXPRESSIONS, *[st.integers(-30, 30)] * 2, st.sampled_from([1, 8, 64]), *[st.sampled_from([-1, -0.25, 0.5, 1])] * 2
)
@settings(max_examples=150)
def test_ranges_and_forms_hold_the_value(text, x, y, width, along_x, along_y):
    shares = along_x, along_y
    box = {"x": (x / 8, x / 8 + width / 16), "y": (y / 8, y / 8 + width / 32)}
    controls = {name: {"min": low, "max": high} for name, (low, high) in box.items()}
    document = {"horizon": 1, "stage_cost": text, "tables": TABLES, "controls": controls}
    point = {name: [(a + b) / 2 + (b - a) / 2 * d] for (name, (a, b)), d in zip(box.items(), shares, strict=True)}
    value = objective_of(document, {"plan": point})
    with ctx.workprec(128):
        horizon = Horizon(model := Model(document, None), 2, Meter())
        low, high = horizon.ranges((value + 1e-12 * (1 + abs(value))).upper())[horizon.cost]
        inputs = forms_of([tuple(map(arb, ends)) for ends in box.values()])
        (form,) = compiled([model.stages[False].cost], [one.node for one in model.controls])(inputs)
        enclosed = form[0] + form[1] * shares[0] + form[2] * shares[1]
    assert not (value < low or value > high) and (enclosed.overlaps(value) or not enclosed.is_finite())


@pytest.mark.parametrize("kind", ["dual", "cells"])
@pytest.mark.parametrize("relation", ["<=", "=="])
def test_a_control_that_a_switch_limits_keeps_its_optimum(kind, relation, folder):
    document = {
        "horizon": 2,
        "stage_cost": "flow**2 - 3*flow + on",
        "constraints": [f"flow {relation} 1.5*on"],
        "controls": {"flow": {"min": 0, "max": 8}, "on": {"values": [0, 1]}, "idle": {"min": 0}},
    }
    document["controls"]["idle"] |= {"max": 0} if kind == "cells" else {}
    assert -2.51 <= verdict_of(document, evidence_of(document, kind, 6)).bound <= -2.5


@pytest.mark.parametrize("name", ["control/four-reservoirs", "control/unstable-cubic", "published/two-rotations"])
def test_published_models_are_proved(name, folder):
    path = ROOT / "benchmarks" / "models" / f"{name}.toml"
    result = ms.solve(ms.load(path), gap=1e-4)
    written, checked = result.save_certificate("c.json"), checker.verify(path, Path("c.json"))
    assert (checked.status, checked.bound) == ("optimal", written.bound)
    assert math.isclose(checked.objective, result.objective, rel_tol=1e-9)
