"""Bound many boxes of a problem whose formulas are sums of terms in one unknown each, as when units share a load.

For multipliers y on the few constraints that couple the unknowns, L = cost - y . constraints is such a sum too, and its
least value is the sum of each term's. Those are bounded on thin slices of each range, so the bound is nearly that of
the terms' convex envelopes, kinks and all. A slice that would lift L above the level is cut off.
"""

from dataclasses import dataclass

import numpy as np

from momentsdp.arithmetic import nodes
from momentsdp.arithmetic.intervals import INTERVALS, Range, add, multiply, negate
from momentsdp.arithmetic.nodes import ZERO, Node
from momentsdp.arithmetic.program import Program
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arithmetic.slopes import SLOPES, Sloped
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.frontend.algebra.affine import summands
from momentsdp.methods.static.mean_values import Verdict, stacked
from momentsdp.methods.static.unrolling import Static

FEWEST_UNKNOWNS, MOST_COUPLING, SLICES, ASCENTS = 4, 3, 48, 24


@dataclass(frozen=True, eq=False)
class Separable:
    """`program` has a term for each unknown, of the cost and of each coupling row; then the other inequalities.

    Each of those holds one unknown, its owner. `is_signed` marks the coupling rows that are inequalities.
    """

    names: list[str]
    program: Program
    is_signed: Flags
    owners: list[int]

    @classmethod
    def of(cls, static: Static) -> "Separable | None":
        names, bounded = static.names, all(one.is_bounded for one in static.unknowns)
        rows = [(one, one in static.inequalities) for one in static.formulas[1:]]
        coupling = [(one, is_signed) for one, is_signed in rows if len(one.names) != 1 or not is_signed]
        if not (bounded and len(names) >= FEWEST_UNKNOWNS and 0 < len(coupling) <= MOST_COUPLING):
            return None
        terms: list[Node] = []
        for formula in (static.cost, *(one for one, _ in coupling)):
            by_name = dict.fromkeys(names, ZERO)
            for atom, factor in summands(formula).items():
                name, *others = atom.names or names[:1]
                if others:
                    return None
                by_name[name] = nodes.add(by_name[name], factor * atom)
            terms += by_name.values()
        own = [one for one in static.inequalities if len(one.names) == 1]
        owners = [names.index(min(one.names)) for one in own]
        return cls(names, Program([*terms, *own]), np.array([one for _, one in coupling]), owners)

    def judge(self, lower: Floats, upper: Floats, level: float) -> Verdict:
        """The arrays are (unknowns, boxes). Inside, they are (rows, unknowns, boxes, slices)."""
        edges = np.minimum(
            lower[..., None] + (upper - lower)[..., None] * np.linspace(0, 1, SLICES + 1), upper[..., None]
        )
        edges[..., -1] = upper
        low, high = edges[..., :-1], edges[..., 1:]
        centres, count = low / 2 + high / 2, len(self.program.outputs) - len(self.owners)
        unit = Range(np.float64(1), np.float64(1))
        inputs = {name: Sloped(Range(a, b), unit) for name, a, b in zip(self.names, low, high, strict=True)}
        found = self.program.run(SLOPES, inputs)
        points = {name: Range(one, one) for name, one in zip(self.names, centres, strict=True)}
        over, slopes, at_centre = (
            Range(*(side.reshape(-1, *low.shape) for side in stacked(ranges[:count], low.shape[1:])))
            for ranges in (
                [one.value for one in found],
                [one.slope for one in found],
                self.program.run(INTERVALS, points),
            )
        )
        is_out = np.zeros(low.shape, bool)
        for owner, one in zip(self.owners, found[count:], strict=True):
            is_out[owner] |= one.value.high < 0
        samples = np.nan_to_num((at_centre.low + at_centre.high) / 2, nan=np.inf, posinf=np.inf, neginf=np.inf)
        is_unusable = is_out | ~np.isfinite(samples).all(axis=0)
        costs, rows = np.where(is_unusable, np.inf, samples[0]), np.where(is_unusable, 0.0, samples[1:])
        weights, doubts = self._multipliers(costs, rows)

        def lagrangian(rows: Range) -> Range:
            total = Range(rows.low[0], rows.high[0])
            for row, weight in enumerate(weights[:, None, :, None], 1):
                total = add(total, multiply(Range(rows.low[row], rows.high[row]), Range(-weight, -weight)))
            return total

        offsets, central = add(Range(low, high), negate(Range(centres, centres))), lagrangian(at_centre)
        heights = np.fmax(lagrangian(over).low, add(central, multiply(lagrangian(slopes), offsets)).low)
        heights = np.where(is_out, np.inf, np.fmax(heights, -np.inf))
        least = heights.min(axis=-1)
        rounding = 4 * len(least) * EPSILON * (np.abs(least).sum(axis=0, where=np.isfinite(least)))
        lowest = np.where((least == np.inf).any(axis=0), np.inf, least.sum(axis=0) - rounding)
        room = np.nextafter(level - lowest, np.inf) * (1 + 4 * EPSILON) + rounding
        is_kept = ~(is_out | (heights - least[..., None] > room[:, None]))
        widths = upper - lower
        lower, upper = (
            low.min(axis=-1, where=is_kept, initial=np.inf),
            high.max(axis=-1, where=is_kept, initial=-np.inf),
        )
        # What the slices leave open counts beside what the envelopes do.
        blur = _taken(central.low - heights, heights.argmin(axis=-1))
        doubts = np.nan_to_num(doubts + blur, nan=1.0, posinf=1e300) * np.nan_to_num((upper - lower) / widths).clip(0)
        places, estimates = self._repaired(costs, rows, weights)
        return Verdict(lowest, lower, upper, _taken(centres, places), estimates, doubts)

    def _repaired(self, costs: Floats, rows: Floats, weights: Floats) -> tuple[Ints, Floats]:
        """The best slices, but for one unknown that makes up for the others; and about what that point costs."""
        places = (costs - np.einsum("rb,rubs->ubs", weights, rows)).argmin(axis=-1)
        cost, terms = _taken(costs, places), _taken(rows, places)
        misses = rows + (terms.sum(axis=1, keepdims=True) - terms)[..., None]
        misses[self.is_signed] = np.minimum(misses[self.is_signed], 0)
        totals = costs + (cost.sum(axis=0) - cost)[..., None]
        totals += np.einsum("rb,rubs->ubs", 2 * np.maximum(np.abs(weights), _prices(costs, rows)), np.abs(misses))
        totals = np.nan_to_num(totals, nan=np.inf, posinf=np.inf)
        movers, boxes = totals.min(axis=-1).argmin(axis=0), np.arange(costs.shape[1])
        places[movers, boxes] = totals[movers, boxes].argmin(axis=-1)
        return places, totals.min(axis=(0, 2))

    def _multipliers(self, costs: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """By ascent, in steps that halve when the slope turns. Also how far each unknown jumped at the last turn."""
        steps = _prices(costs, rows)
        weights, signs, best = np.zeros(steps.shape), np.zeros(steps.shape), np.full(steps.shape[1], -np.inf)
        kept, jumps, before = weights.copy(), np.zeros(costs.shape[:2]), np.zeros(rows.shape[:3])
        has_turned = np.zeros(steps.shape, bool)
        for _ in range(ASCENTS):
            heights = costs - np.einsum("rb,rubs->ubs", weights, rows)
            places = heights.argmin(axis=-1)
            value, terms = _taken(heights, places).sum(axis=0), _taken(rows, places)
            kept[:, value > best], best = weights[:, value > best], np.fmax(value, best)
            wanted = -np.sign(terms.sum(axis=1))
            turns = wanted * signs < 0
            moved = (np.abs(terms - before) * (np.abs(weights) + steps)[:, None]).sum(axis=0)
            jumps = np.where(turns.any(axis=0), moved, jumps)
            has_turned |= turns
            steps *= np.where(turns, 0.5, np.where(has_turned, 1.0 if len(rows) == 1 else 1.2, 2.0))
            weights, signs, before = weights + wanted * steps, wanted, terms
            weights[self.is_signed] = np.maximum(weights[self.is_signed], 0)
        return np.nan_to_num(kept, posinf=0, neginf=0), jumps / SLICES**0.5


def _taken(values: Floats, places: Ints) -> Floats:
    return np.take_along_axis(values, np.broadcast_to(places, values.shape[:-1])[..., None], -1)[..., 0]


def _prices(costs: Floats, rows: Floats) -> Floats:
    """About what a unit of each row is worth, as (rows, boxes)."""
    spreads = np.ptp(rows, axis=-1).sum(axis=1)
    spread = np.ptp(np.where(costs < np.inf, costs, 0.0), axis=-1).sum(axis=0)
    return np.where(spreads > 0, (spread + 1e-300) / spreads, 0.0)
