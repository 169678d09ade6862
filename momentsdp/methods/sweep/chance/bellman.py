"""The Bellman operator T on a graph, and its fixed point with bounds on both sides.

For any v, with r = Tv - v and a policy that is greedy on v (MacQueen 1966, Odoni 1969):

    v + min r / (1 - d)  <=  V  <=  the policy's cost  <=  v + max r / (1 - d),

and the best average cost, and the policy's, lie between min r and max r.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats, Ints
from momentsdp.methods.sweep.chance.columns import renumbered
from momentsdp.methods.sweep.chance.graph import Tier
from momentsdp.resources import Clock

# A policy is followed for so many sweeps. After so many policies the chain is slow, and is solved for instead.
SWEEPS, QUICK_POLICIES, MOST_POLICIES, MOST_ENTRIES = 16, 8, 3000, 5_000_000
NEARLY_ONE = 1 - 1e-9

Picks = list[Ints | None]
"""For each tier that is a choice, the edge taken from each source."""


def _mean(tier: Tier, values: Floats) -> Floats:
    return tier.matrix @ np.append(np.inf, values[: tier.matrix.shape[1] - 1])


def greedy(tiers: list[Tier], later: Floats, discount: float) -> tuple[Floats, Picks]:
    values, picks = discount * later, Picks()
    for tier in reversed(tiers):
        if tier.odds is not None:
            values, pick = tier.cost + _mean(tier, values), None
        else:
            totals = tier.cost + np.append(values, np.inf)[tier.target]
            values = np.minimum.reduceat(totals, tier.starts[:-1]) if len(totals) else totals
            best = np.flatnonzero(totals == np.repeat(values, np.diff(tier.starts)))
            pick = best[np.searchsorted(best, tier.starts[:-1])]
        picks.insert(0, pick)
    return values, picks


def _moved(values: Floats, side: int, share: float, amount: Floats | float = 0.0) -> Floats:
    return values * (1 + side * share * np.sign(values)) + side * amount


def enclosed(tiers: list[Tier], later: Floats, discount: float, picks: Picks | None = None) -> Floats:
    """At most T of the later values; or with `picks`, at least the cost of those."""
    side = -1 if picks is None else 1
    values = _moved(discount * later, side, 3 * EPSILON * (discount < 1))
    for at, tier in reversed([*enumerate(tiers)]):
        if tier.odds is not None:
            share, amount = tier.odds_errors
            amount *= np.abs(values).max(initial=0, where=np.isfinite(values)) if amount else 0
            values = _moved(tier.cost + _mean(tier, _moved(values, side, share, amount)), side, 2 * EPSILON, tier.error)
            continue
        totals = _moved(tier.cost + np.append(values, np.inf)[tier.target], side, 2 * EPSILON, tier.error)
        values = (
            totals[picks[at]] if picks else np.minimum.reduceat(totals, tier.starts[:-1]) if len(totals) else totals
        )
    return values


def doom_before(tiers: list[Tier], later: Ints) -> Ints:
    """In how many rounds bad luck can force a broken limit; 0 if never."""
    lasts = np.where(later > 0, later, np.inf)
    for tier in reversed(tiers):
        lasts = np.append(lasts, 0)[tier.target]
        lasts = (
            (np.maximum if tier.odds is None else np.minimum).reduceat(lasts, tier.starts[:-1]) if len(lasts) else lasts
        )
    return np.nan_to_num(lasts + 1, posinf=0).astype(int)


def dooms(tiers: list[Tier], count: int, clock: Clock) -> Ints:
    found = np.zeros(count, int)
    while (is_new := np.isinf(greedy(tiers, np.where(found > 0, np.inf, 0.0), 1.0)[0]) & (found == 0)).any():
        clock.check()
        found[is_new] = found.max() + 1
    return found


def _chain(tiers: list[Tier], picks: Picks, alive: Ints, count: int) -> list[sparse.csr_array]:
    """Matrices whose product holds the odds of going from one living state to another."""
    rows, factors = alive, []
    for at, (tier, pick) in enumerate(zip(tiers, picks, strict=True)):
        if pick is not None:
            step = sparse.csr_array((np.ones(len(rows)), tier.target[pick[rows]] + 1, np.arange(len(rows) + 1)))
        else:
            step = tier.matrix[rows]
        if at + 1 < len(tiers):
            rows, columns = renumbered(step.indices - 1, step.shape[1])
        else:
            rows, columns = alive, (np.cumsum(np.bincount(alive, minlength=count)) - 1)[step.indices - 1]
        factors.append(sparse.csr_array((step.data, columns, step.indptr), (step.shape[0], len(rows))))
    return factors


def _correction(factors: list[sparse.csr_array], residual: Floats, discount: float, is_slow: bool) -> Floats:
    """Towards the policy's own values, but for a constant."""
    if is_slow:
        from scipy.sparse.linalg import splu

        with suppress(RuntimeError, MemoryError):
            product = factors[-1]
            for one in reversed(factors[:-1]):
                if (
                    np.diff(product.indptr)[one.indices].sum() > 20 * MOST_ENTRIES
                    or (product := one @ product).nnz > MOST_ENTRIES
                ):
                    raise MemoryError
            system = sparse.csc_array(sparse.eye_array(len(residual)) - min(discount, NEARLY_ONE) * product)
            found = splu(system).solve(residual - np.median(residual))
            if discount < 1 or np.ptp(found) < 1e7 * np.ptp(residual):  # or else its classes have averages of their own
                return found
    found = residual
    for _ in range(SWEEPS):
        moved = found
        for one in reversed(factors):
            moved = one @ moved
        # For the average, a lazy step keeps a periodic chain from swinging.
        found = residual + discount * moved if discount < 1 else 0.2 * found + 0.8 * (residual + moved)
    return found


class Enclosure(NamedTuple):
    """The policy is greedy on `values`. Its cost is at most `high`, and no policy's is below `low`."""

    values: Floats
    low: Floats
    high: Floats


def fixed_point(tiers: list[Tier], doom: Ints, discount: float, clock: Clock) -> Iterator[Enclosure]:
    """By modified policy iteration, until rounding stops it."""
    alive, values = np.flatnonzero(doom == 0), np.where(doom > 0, np.inf, 0.0)
    if not len(alive):
        yield Enclosure(values, values, values)
        return
    least, fruitless, edges = np.inf, 0, sum(len(one.target) for one in tiers)
    for turn in range(MOST_POLICIES):
        clock.check()
        clock.count(local_steps=6, grid_corners=2 * edges)
        following, picks = greedy(tiers, values, discount)
        residual = following[alive] - values[alive]
        spread, size = np.ptp(residual), np.abs(residual).max() + (1 - discount) * np.abs(values[alive]).min()
        least, fruitless = min(least, spread), 0 if spread < 0.9 * least else fruitless + 1
        is_done = spread <= 1e-13 * size or fruitless > (3 if spread < 1e-9 * size else 60) or turn + 1 == MOST_POLICIES
        if is_done or spread <= 1e-7 * size or turn % 16 == 15:
            yield _enclosure(tiers, values, picks, alive, discount, is_done and spread > 1e-9 * size, clock)
        if is_done:
            return
        is_slow = turn >= QUICK_POLICIES and (len(alive) < 3000 or fruitless > 0 or turn > 5 * QUICK_POLICIES)
        values = values.copy()
        values[alive] += _correction(_chain(tiers, picks, alive, len(values)), residual, discount, is_slow)
        values -= values[alive].min()


def _enclosure(
    tiers: list[Tier], values: Floats, picks: Picks, alive: Ints, discount: float, is_split: bool, clock: Clock
) -> Enclosure:
    ends = []
    for side, taken in ((-1, None), (1, picks)):
        residual = np.full(len(values), np.inf)
        residual[alive] = _moved(enclosed(tiers, values, discount, taken)[alive] - values[alive], side, EPSILON)
        worst = side * (side * residual[alive]).max()
        if discount < 1:
            ends.append(
                _moved(values + _moved(worst / (1 - discount), side, 4 * EPSILON / (1 - discount)), side, EPSILON)
            )
        else:
            ends.append(
                _by_class(tiers, residual, taken, clock) if is_split else np.where(residual < np.inf, worst, np.inf)
            )
    return Enclosure(values, *ends)


def _by_class(tiers: list[Tier], residual: Floats, picks: Picks | None, clock: Clock) -> Floats:
    """Where the average depends on the start: the worst r that each state can reach, and then the means of those."""
    side, is_alive = -1 if picks is None else 1, residual < np.inf
    gains, before = np.where(is_alive, side * residual, -np.inf), None
    while not np.array_equal(gains, before):  # type: ignore[arg-type]
        clock.check()
        before = reached = gains
        for at, tier in reversed([*enumerate(tiers)]):
            reached = np.append(reached, -np.inf)[tier.target]
            reached = (
                reached[picks[at]] if picks and tier.odds is None else np.maximum.reduceat(reached, tier.starts[:-1])
            )
        gains = np.where(is_alive, np.maximum(gains, reached), -np.inf)
    free, gains = (
        [replace(one, cost=0 * one.cost, error=0 * one.error) for one in tiers],
        np.where(is_alive, side * gains, np.inf),
    )
    for _ in range(MOST_POLICIES):
        clock.check()
        before, gains = gains, side * np.minimum(side * gains, side * enclosed(free, gains, 1.0, picks))
        if np.allclose(gains, before, rtol=1e-13, atol=0):
            break
    return gains
