import numpy as np
import pytest

import momentsdp as ms
from momentsdp.proof.claims import Bound, Scope
from tests.exactness.audit import audit
from tests.exactness.awkward import generate
from tests.exactness.referee import Referee
from tests.support.helpers import ledger_of, model_from

pytestmark = pytest.mark.filterwarnings("ignore::momentsdp.InputWarning")


MORE_SEEDS = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(30, 100)]


@pytest.mark.parametrize("seed", [*range(30), *MORE_SEEDS, 171, 368, 1032, 2838, 4027, 4431])
def test_no_wrong_status_plan_count_or_bound(seed):
    assert audit(seed)


@pytest.mark.parametrize("bound_first", [True, False])
def test_a_bound_that_only_rounds_to_the_cost_proves_nothing(bound_first):
    ledger = ledger_of('horizon = 1\nstage_cost = "10**18 + 20*u"\n[controls]\nu = { values = [0, 1] }\n')
    steps = [lambda: ledger.submit(np.ones((1, 1))), lambda: ledger.post(Bound(1e18, Scope(), "relaxation"))]
    for step in reversed(steps) if bound_first else steps:
        step()
    assert (ledger.cost, ledger.status) == (1e18, "feasible")


def optimal_choices(document):
    """Each optimal plan as positions in the sorted sets, which no change of units moves."""
    referee, result = Referee(document), ms.solve(model_from(document), all_plans=True)
    sets = {name: [*map(float, referee.members(name, one))] for name, one in (referee.controls | referee.free).items()}
    decided = {name: 1 if name in referee.free else None for name in sets}
    return {
        tuple(tuple(map(sets[name].index, plan[name][:count])) for name, count in decided.items())
        for plan in result.plans
    }


@pytest.mark.parametrize("seed", [seed for seed in range(100, 140) if not generate(seed)[1]])
def test_shifts_scales_and_constants_leave_the_optimal_plans_unchanged(seed):
    plain = optimal_choices(generate(seed, is_awkward=False)[0])
    assert [optimal_choices(generate(seed, units)[0]) for units in (1, 2)] == [plain, plain]


def test_renaming_leaves_the_optimal_plans_unchanged():
    def plans(stock, made):
        states = {stock: {"initial": 0, "min": 0, "next": f"{stock} + {made} - 0.1"}}
        document = {
            "horizon": 4,
            "stage_cost": f"abs({made} - 0.1)",
            "states": states,
            "controls": {made: {"values": [0, 0.2]}},
        }
        return sorted(plan[made] for plan in ms.solve(model_from(document), all_plans=True).plans)

    assert plans("a", "b") == plans("sum", "E") == plans("z", "previous")
    assert len(plans("a", "b")) == 6
