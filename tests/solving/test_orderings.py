import re
import subprocess
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import momentsdp as ms
from tests.support.helpers import model_from, require_program


def tour(seed, cities, stages, slack):
    random = np.random.default_rng(seed)
    way, due = random.integers(1, 9, (cities + 1, cities + 1)), random.integers(3, 4 + slack, cities + 1)
    document = {
        "horizon": stages,
        "stage_cost": "way[previous(city), city] + max(time - due[city], 0)",
        "constraints": ["time <= 2*due[city]", "city != 1 + t"],
        "tables": {"way": way.tolist(), "due": due.tolist()},
        "states": {"time": {"initial": 0, "next": "time + way[previous(city), city]"}},
        "controls": {"city": {"integer": True, "min": 1, "max": cities, "before": 0, "all_different": True}},
    }
    costs = []
    for order in map(np.array, permutations(range(1, cities + 1), stages)):
        legs = way[np.append(0, order[:-1]), order]
        times = np.cumsum(legs) - legs
        if (times <= 2 * due[order]).all() and (order != 1 + np.arange(stages)).all():
            costs.append(legs.sum() + np.maximum(times - due[order], 0).sum())
    return document, min(costs, default=None)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6), st.integers(3, 6), st.integers(0, 2), st.integers(0, 20), st.sampled_from([["labels"], None])
)
def test_an_ordering_has_the_optimum_of_its_enumeration(seed, cities, spare, slack, methods):
    document, best = tour(seed, cities, cities - spare, slack)
    result = ms.solve(model_from(document), methods=methods)
    assert (result.status, result.objective) == ("infeasible" if best is None else "optimal", best)


def test_the_checker_proves_an_ordering(folder):
    document, best = tour(1, 4, 4, 20)
    verdict = ms.solve(model_from(document)).save_certificate("tour.json")
    assert (verdict.status, ms.verify(model_from(document), "tour.json").objective) == ("optimal", best)


def test_the_exported_assignment_relaxation_is_exact_for_an_assignment(folder):
    require_program("csdp")
    cost, model = np.random.default_rng(0).integers(1, 50, (14, 14)), ms.Model(14)
    model.minimize(model.table("cost", cost)[model.t, model.control("job", values=range(14), all_different=True)])
    sdp, best = ms.relax(model, tighten="ranges"), cost[linear_sum_assignment(cost)].sum()
    assert best - 1e-4 <= sdp.solve().certified <= best
    sdp.write("jobs.dat-s")
    output = subprocess.run(["csdp", "jobs.dat-s", "jobs.sol"], capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"Primal objective value: (\S+)", output)[1]) == pytest.approx(best, rel=1e-6)
    assert ms.recover("jobs.dat-s", "jobs.sol").objective == best


def test_continuous_quantities_cannot_be_told_to_differ():
    for change in ({"constraints": ["u != 1"]}, {"controls": {"u": {"all_different": True}}}):
        with pytest.raises(ms.ModelError, match="finite"):
            model_from({"horizon": 2, "controls": {"u": {"min": 0, "max": 2}}} | change)
