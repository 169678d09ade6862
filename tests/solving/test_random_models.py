"""Hundreds of random models against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsdp as ms
from momentsdp.backends.base import Limits
from momentsdp.backends.registry import solve_program
from tests.support import random_models
from tests.support.helpers import model_from
from tests.support.reference import Reference

pytestmark = pytest.mark.usefixtures("boxes_early")
SEEDS = st.integers(0, 10**6)
FAMILIES = [random_models.separable, random_models.coupled]


def rounding(document, optimum):
    return 1e-9 * (float(document["stage_cost"].partition("*")[0]) + abs(optimum or 0))


@pytest.mark.parametrize("family", FAMILIES)
@given(SEEDS, st.sampled_from(["auto", "joint"]))
@settings(max_examples=60)
def test_solve_equals_brute_force(family, seed, relaxation):
    reference = Reference(family(seed))
    optimum, result = (
        reference.optimum(),
        ms.solve(model_from(reference.document), relaxation=relaxation, all_plans=True),
    )
    if optimum is None:
        assert (result.status, result.plan, result.plan_count) == ("infeasible", None, 0)
        return
    slack = rounding(reference.document, optimum)
    assert result.status == "optimal"
    assert [result.objective, result.bound, reference.cost_of(result.plan)] == pytest.approx([optimum] * 3, abs=slack)
    assert result.plan_count == sum(abs(cost - optimum) <= slack / 100 for cost, *_ in reference.plans())


@pytest.mark.parametrize("family", FAMILIES)
@given(SEEDS, st.sampled_from([None, 2]), st.integers(1, 30))
@settings(max_examples=40)
def test_no_certificate_cuts_off_the_optimum(family, seed, order, iterations):
    """Nor any state on an optimal plan, with the solver stopped early and noise on its multipliers."""
    reference = Reference(family(seed))
    optimum, sign = reference.optimum(), reference.sign
    if optimum is None:
        return
    sdp, slack = ms.relax(model_from(reference.document), order=order), rounding(reference.document, optimum)
    result = sdp.solve()
    assert result.status != "infeasible"
    assert result.certified is None or sign * result.certified <= sign * optimum + slack
    states = min(reference.plans(), key=lambda plan: sign * plan[0])[1]
    dual = solve_program(sdp._program, "clarabel", Limits(iterations=iterations)).dual
    for noise in (0, 1e-6, 1e-2, 1):
        noisy = dual + noise * np.abs(dual).max(initial=0) * np.random.default_rng(seed).normal(size=len(dual))
        value_bound = sdp._relaxation.certify(noisy)
        assert value_bound.bound <= sign * optimum + slack
        assert not sdp._relaxation.certify(noisy, ray=True).bound > 0
        for t, state in list(enumerate(states))[1:]:
            point = np.array(state, float)[:, None]  # the reference rounds too
            assert (
                value_bound.cost_to_go(t, point, 1e-13 * (1 + np.abs(point)))[0]
                <= sign * reference.optimum(t, state) + slack
            )


@given(SEEDS, st.sampled_from([1e-4, 0.1]))
@settings(max_examples=25)
def test_solve_stays_right_under_noisy_multipliers(seed, noise):
    def noisy(program, *arguments, **keywords):
        solution = solve_program(program, *arguments, **keywords)
        if solution.dual is not None:
            solution.dual[:] *= 1 + noise * np.random.default_rng(seed).normal(size=len(solution.dual))
        return solution

    reference = Reference(random_models.coupled(seed))
    optimum = reference.optimum()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("momentsdp.proof.outcome.solve_program", noisy)
        result = ms.solve(model_from(reference.document), order=2, gap=0)
        alone = ms.relax(model_from(reference.document), order=2).solve().certified
    slack = rounding(reference.document, optimum)
    assert result.objective == pytest.approx(optimum, abs=slack)
    assert None in (alone, optimum) or reference.sign * (alone - optimum) <= slack


@given(SEEDS)
@settings(max_examples=25)
def test_continuous_controls_do_no_worse_than_a_grid(seed):
    document, grid = random_models.mixed(seed)
    reference = Reference(grid)
    on_grid, result = reference.optimum(), ms.solve(model_from(document))
    slack = rounding(document, result.objective)
    assert result.status == "optimal" or (result.status == "infeasible" and on_grid is None)
    if result.plan:
        assert Reference(document).cost_of(result.plan, 1e-7) == pytest.approx(result.objective, abs=100 * slack)
    if on_grid is not None:
        assert reference.sign * result.bound <= reference.sign * on_grid + slack


@pytest.mark.parametrize("family", FAMILIES)
@given(SEEDS)
@settings(max_examples=15)
def test_cost_to_go_is_a_bound_at_every_reachable_state(family, seed):
    reference = Reference(family(seed))
    result = ms.solve(model_from(reference.document))
    for t, state in {pair for _, states, _ in reference.plans() for pair in enumerate(states)}:
        exact = reference.optimum(t, state)
        assert reference.sign * result.cost_to_go(t, state) <= reference.sign * exact + rounding(
            reference.document, exact
        )
