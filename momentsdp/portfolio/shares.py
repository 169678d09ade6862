"""Every share and delay, in one table. For each name, the first row whose situation holds gives its `Turn`.

A method that is not listed has a share of 1. "method.part" gives a part's share of its own method's turns. Seconds are
counted work. Nothing that is true depends on this table.
"""

from collections.abc import Callable

from momentsdp.engine.method import Work
from momentsdp.engine.scheduler import Turn
from momentsdp.portfolio.situations import Situation
from momentsdp.proof.ledger import Ledger


def otherwise(now: Situation) -> bool:
    return True


SHARES: dict[str, list[tuple[Callable[[Situation], bool], Turn]]] = {
    # Under a value bound that is nearly tight, a sweep is what ends the run.
    "sweep": [(lambda now: now.value_bound_is_within(0.1), Turn(3))],
    "sweep.exact": [(lambda now: now.is_behind, Turn(0.05))],
    "linear": [
        # The sweep's proofs are certified, and often quicker.
        (lambda now: now.can_list and now.before(2), Turn(0)),
        # HiGHS has a thread of its own, so beside other methods it needs little of this one.
        (lambda now: now.can_list or now.is_behind, Turn(0.5)),
        # Rounding and flipping find plans sooner than HiGHS does.
        (lambda now: (now.is_finite and now.problem.horizon == 1) or now.only_starts_are_continuous, Turn(1)),
        # Other methods would hold up the end of the run, which often comes before their libraries have loaded.
        (lambda now: now.has_time and now.before(1.5), Turn(30, delay=-1)),
        (lambda now: now.gap_is_below(0.02) or now.before(6 if now.has_plan else 4), Turn(30)),
    ],
    "condensed": [
        # Neither its relaxation nor its search counts switches.
        (lambda now: now.is_behind or now.counts_switches, Turn(1, delay=0.05, first=0.5)),
        (lambda now: now.is_finite, Turn(8, delay=0.05, first=4)),
        # With a continuous start no sweep applies.
        (otherwise, Turn(40, delay=0.05)),
    ],
    "labels": [
        (lambda now: now.has_flags, Turn(30, delay=-1)),
        (lambda now: now.is_leading, Turn(30)),
        (otherwise, Turn(3, delay=0.06)),
    ],
    # On a long horizon nothing else has so little to do at each stage.
    "grid": [
        (lambda now: now.has_long_stages, Turn(0.5, delay=2)),
        (lambda now: now.is_long and not now.has_plan, Turn(20, delay=-0.1)),
        (lambda now: now.has_plan and not now.before(3), Turn(0.5, delay=0.1)),
        (otherwise, Turn(1, delay=0.1)),
    ],
    "buckets": [
        (lambda now: now.has_long_stages, Turn(3)),
        # The sweep carries rounding errors through every substep, which makes its first plan several times dearer.
        (lambda now: now.is_integrated and now.can_list and now.before(0.02) and not now.has_plan, Turn(2, delay=-0.2)),
        (lambda now: now.has_plan and not now.before(3), Turn(1, delay=0.06)),
        (otherwise, Turn(2, delay=0.06)),
    ],
    # An easy model is settled before CasADi would have loaded.
    "ipopt": [
        (lambda now: now.is_easy, Turn(1, first=2)),
        (lambda now: now.is_continuous, Turn(3, first=0.1)),
        (otherwise, Turn(1, first=0.1)),
    ],
    "cells": [
        (lambda now: now.has_long_stages, Turn(1, delay=5)),
        (lambda now: now.is_long and not now.has_plan, Turn(1, delay=1)),
        (lambda now: now.hierarchy_goes_first, Turn(0.1, delay=0.3, first=0.4)),
        (lambda now: now.cells_are_outdone, Turn(1, delay=0.3)),
        # From here on the passes gain ever faster.
        (lambda now: now.ledger.gap_of("cells") < 0.1, Turn(14, delay=0.3)),
        (otherwise, Turn(5, delay=0.3, first=0.4)),
    ],
    "weights": [
        (lambda now: now.has_long_stages, Turn(0.1, delay=20)),
        (lambda now: now.is_easy and now.is_leading and now.before(12), Turn(25)),
        # A wide gap by now may be a poor plan, as where only the end has a cost.
        (lambda now: now.is_easy and not (now.before(0.6) or now.gap_is_below(0.5)), Turn(2)),
        (lambda now: now.is_easy and now.is_finite and now.has_few_states, Turn(0.3, first=2)),
        (lambda now: now.is_easy, Turn(1, first=2)),
        # No other method is made for this.
        (lambda now: now.only_starts_are_continuous and now.before(5), Turn(60, first=0.1)),
        (lambda now: now.has_plan and not now.before(5), Turn(2)),
        (otherwise, Turn(5, first=0.1)),
    ],
    "weights.restarts": [
        (lambda now: now.is_leading, Turn(2)),
        (lambda now: now.is_behind, Turn(0.2)),
        (otherwise, Turn(0.7)),
    ],
    "weights.neighbourhoods": [(otherwise, Turn(0.3))],
    "weights.flips": [(otherwise, Turn(4))],
    "flips": [
        (lambda now: now.has_long_stages, Turn(1, delay=5)),
        (lambda now: now.hierarchy_goes_first, Turn(0.05, delay=0.05, first=0.3)),
        # The sweeps find these plans.
        (lambda now: now.has_few_choices, Turn(0.4, delay=0.05, first=0.3)),
        (otherwise, Turn(1.5, delay=0.05)),
    ],
    # On a wide model the bound is nearly all of the work. It is behind while the dense relaxation can serve too.
    "cliques": [
        (lambda now: now.is_wide and now.relaxation_leads and now.is_behind, Turn(12, delay=0.1, first=1)),
        (lambda now: now.is_wide and now.relaxation_leads, Turn(12, delay=0.1)),
        (lambda now: now.is_behind, Turn(1, delay=0.1, first=1)),
        (otherwise, Turn(1, delay=0.1)),
    ],
    "moments": [
        (lambda now: now.has_long_stages, Turn(1, delay=5)),
        # The marginal relaxation takes all stages at once, and is rounded to a plan.
        (lambda now: now.is_long and now.has_marginal and not now.has_plan, Turn(30, delay=-0.2)),
        (lambda now: now.can_list and not now.has_plan, Turn(1, delay=0.12)),
        (lambda now: now.hierarchy_goes_first, Turn(4, delay=0.05)),
        (lambda now: now.can_list, Turn(1, delay=0.05)),
        (otherwise, Turn(2)),
    ],
    # It succeeds soon if at all; but a first relaxation settles most small models sooner, or was asked for.
    "static": [
        (lambda now: now.ledger.options.names_a_relaxation and now.before(4), Turn(9, delay=0.15, first=2)),
        (lambda now: now.before(1.5) or now.bound_is_from("none", "boxes", "squares"), Turn(9, delay=0.15)),
        (otherwise, Turn(1.2, delay=0.15)),
    ],
    "static.boxes": [(lambda now: now.bound_is_from("boxes") and now.gap_is_below(0.5), Turn(3))],
}


FOR_A_POLICY = {
    # Where it applies it ends the run; and where states multiply, it soon says so.
    "sweep": Turn(6, delay=-1),
    "cuts": Turn(4, delay=0.5),
    "grid": Turn(1, delay=0.6),
    "cells": Turn(4, delay=1.5),
    "moments": Turn(0.3, delay=2),
}


def turn_of(name: str, ledger: Ledger, work: Work) -> Turn:
    if ledger.problem.stated.needs_policy:
        turn = FOR_A_POLICY.get(name, Turn())
        share = turn.share * {"leading": 10, "usual": 1, "behind": 0.05}[work.standing]
        return Turn(share, turn.delay + 0.5 * (ledger.proof == "cuts" != name))
    now = ledger.shared(Situation)
    now.work = work
    return next((turn for holds, turn in SHARES.get(name, ()) if holds(now)), Turn())
