"""Share the time between the kinds of proof, and keep the one with the best bound."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from flint import arb, ctx

from momentsdp.checker.certificate import Invalid, Meter
from momentsdp.checker.horizon import Horizon
from momentsdp.checker.model import Model
from momentsdp.checker.verdict import BOUND_BITS
from momentsdp.proving.branching import branch
from momentsdp.proving.cells import layers
from momentsdp.resources import Clock, TimeUp

# The proof aims at this share of the gap.
AIM = 0.95
# The leader gets this many times the time of another kind. It is the one with the best bound; but on a differential
# equation with finite controls it is the cells, with a start as if each had run this long.
LEADERS_SHARE, FIRST_SECONDS = 6, 3.0
MOST_ATOMS_AT_ORDER_2 = 12


@dataclass
class Attempt:
    """`steps` yields bounds, each with the evidence or a function that gives both."""

    heading: dict[str, Any]
    steps: Iterator[Any] | None
    is_favoured: bool = False
    seconds: float = 0.0
    bound: Any = -math.inf
    evidence: Any = None


def _attempts(
    model: Model, cost: float, aim: float, size: float, plan: Any, meter: Meter, clock: Clock
) -> list[Attempt]:
    @cache
    def horizon_of(degree: int) -> Horizon:
        return Horizon(model, degree, meter)

    def by_cells() -> Iterator[Any]:
        horizon = horizon_of(2)
        ranges = horizon.ranges(arb(lower))
        yield arb(lower) if ranges is None else ranges[horizon.cost][0], {"leaves": [{}]}
        yield from () if ranges is None else layers(horizon, ranges, arb(lower), plan, clock)

    def by_duals(order: int) -> Iterator[Any]:
        if order > 1 and model.horizon > 1 and sum(map(len, horizon_of(2).columns)) > MOST_ATOMS_AT_ORDER_2:
            return
        horizon = horizon_of(2 * order)
        if (order == 1 or len(horizon.atoms) <= MOST_ATOMS_AT_ORDER_2 or model.horizon == 1) and (
            ranges := horizon.ranges(arb(higher))
        ):
            yield from branch(horizon, ranges, order, arb(aim), clock)

    # Cells are the fewer for a cutoff at the aim, but a search of whole numbers may as well be exact.
    is_finite = all(one.sets or one.integer for one in model.controls)
    is_whole = is_finite and model.substeps is None and cost % 0.5 == 0
    lower, higher = cost if is_whole and cost - aim < 1e-3 * size else aim, cost + 5e-5 * size
    heading = {"cutoff": higher} if cost < math.inf else {}
    return [
        Attempt(heading, by_duals(1)),
        Attempt({"cutoff": lower} if lower < math.inf else {}, by_cells(), is_finite and model.substeps is not None),
        Attempt(heading | {"degree": 4}, by_duals(2)),
    ]


def prove(
    document: dict[str, Any],
    heading: dict[str, Any],
    plan: dict[str, list[Any]],
    cost: float,
    claimed: float,
    gap: float,
    clock: Clock,
    listener: Callable[[str], None] | None,
) -> tuple[Any, dict[str, Any]]:
    """The best bound that could be checked in time, and that part of a certificate. All costs are for a minimum.

    `cost` is the plan's, or infinite. What the solver has `claimed` only says when to stop.
    """

    def on_place(place: str) -> None:
        clock.check()
        if listener:
            listener(place)

    size = abs(cost) or 1.0
    aim = cost - AIM * gap * size if cost < math.inf else cost
    if -math.inf < claimed < (cost - gap * size if cost < math.inf else cost):
        aim = claimed
    with ctx.workprec(BOUND_BITS):
        attempts = _attempts(Model(document, heading), cost, aim, size, plan, Meter(on_place), clock)
        best = attempts[0]
        with suppress(TimeUp):
            while not best.bound >= aim and (going := [one for one in attempts if one.steps]):
                leader = next((one for one in going if one.is_favoured), best)
                turn = min(
                    going,
                    key=lambda one: (
                        (one.seconds + FIRST_SECONDS * leader.is_favoured) / (LEADERS_SHARE if one is leader else 1)
                    ),
                )
                began = clock.elapsed
                try:
                    bound, evidence = next(turn.steps or iter(()))
                    if bound > turn.bound or callable(evidence):
                        turn.bound, turn.evidence = min(bound, arb(turn.heading.get("cutoff", math.inf))), evidence
                except (StopIteration, Invalid):  # the second is a limit of the checker
                    turn.steps = None
                turn.seconds += clock.elapsed - began
                best = max(attempts, key=lambda one: arb(one.bound))
    if not best.bound > -math.inf:
        return -arb.pos_inf(), {}
    bound, evidence = best.evidence() if callable(best.evidence) else (best.bound, best.evidence)
    return min(bound, arb(best.heading.get("cutoff", math.inf))), best.heading | evidence
