"""Bound and shrink many boxes of a static problem at once.

For any multipliers y that are not negative on the inequalities, L = cost - y . constraints is at most the cost on the
feasible set. With y chosen for each box so that L is flat, the mean-value form L(c) + L'(box) . (x - c) errs by the
square of the width, even along an active constraint. Each constraint, and L <= level, is then linear in x - c with
interval coefficients, and is solved for each variable in turn. Only the choice of y is not rounded outwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from momentsdp.arithmetic.intervals import INTERVALS, Range, add, multiply, negate, reciprocal
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arithmetic.slopes import SLOPES, Sloped
from momentsdp.arrays import Floats
from momentsdp.methods.static.unrolling import Static

# Rounds of reweighted least squares, which approach the best multipliers; and the least weight that counts.
REWEIGHTINGS = 5
FAINT = 1e-6


@dataclass(frozen=True, eq=False)
class Verdict:
    """For each box: a bound on its feasible points' cost, infinite if it has none, and its part under the level.

    `costs` are those of the `centres`, infinite where one is clearly infeasible. `doubts` say how much of the
    uncertainty is due to each variable.
    """

    lowest: Floats
    lower: Floats
    upper: Floats
    centres: Floats
    costs: Floats
    doubts: Floats


def judge(static: Static, lower: Floats, upper: Floats, centres: Floats, level: float) -> Verdict:
    """The arrays are (unknowns, boxes). The centres are finite points of the boxes."""
    over_box, slopes = _over_boxes(static, lower, upper)
    # A slope that is infinite one way, as a root's is at zero, gives a bound only from one end.
    for end, steep, other in ((lower, slopes.high[0], slopes.low[0]), (upper, slopes.low[0], slopes.high[0])):
        centres = np.where(np.isinf(steep) & np.isfinite(other) & np.isfinite(end), end, centres)
    points = {name: Range(row, row) for name, row in zip(static.names, centres, strict=True)}
    at_centre = stacked(program_of(static.formulas).run(INTERVALS, points), lower.shape[1:])
    offsets = add(Range(lower, upper), Range(-centres, -centres))
    first_equality = 1 + len(static.inequalities)
    is_equality = (np.arange(len(static.formulas)) >= first_equality)[:, None]
    is_open = is_equality | (over_box.low < 0)
    is_open[0] = True

    value, slope = _row(at_centre, 0), _row(slopes, 0)
    if is_open[1:].any():
        for row, weight in enumerate(_multipliers(at_centre, slopes, upper - lower, is_open, is_equality), 1):
            factor = Range(*[-weight] * 2)
            value = add(value, multiply(_row(at_centre, row), factor))
            slope = add(slope, multiply(_row(slopes, row), factor))

    # Each of these rows must be able to reach zero from below.
    room = Range(*[np.float64(level)] * 2)
    tops = [-value.low, -at_centre.low[0], *at_centre.high[1:], *-at_centre.low[first_equality:]]
    parts = [negate(slope), negate(_row(slopes, 0)), _row(slopes, slice(1, None))]
    parts.append(negate(_row(slopes, slice(first_equality, None))))
    rises = Range(*(np.concatenate([part[side].reshape(-1, *lower.shape) for part in parts]) for side in (0, 1)))
    gains = np.maximum(multiply(rises, offsets).high, 0)
    top = np.array(tops)
    reach = _above(top, gains.sum(axis=1))
    lowest = np.fmax(-reach[:2].min(axis=0), over_box.low[0])
    is_empty = (reach[2:] < 0).any(axis=0) | ((over_box.high < 0) | (is_equality & (over_box.low > 0)))[1:].any(axis=0)

    top[:2] = add(Range(top[:2], top[:2]), room).high
    others = np.stack([np.delete(gains, one, axis=1).sum(axis=1) for one in range(len(lower))], axis=1)
    allowed = multiply(Range(-_above(top[:, None], others), np.float64(np.inf)), reciprocal(rises))
    is_monotone = (rises.low > 0) | (rises.high < 0)
    low, high = np.where(is_monotone, allowed.low, -np.inf), np.where(is_monotone, allowed.high, np.inf)
    kept = add(Range(low.max(axis=0), high.min(axis=0)), Range(centres, centres))

    fails = ((at_centre.high < 0) | (is_equality & (at_centre.low > 0)))[1:].any(axis=0)
    costs = np.where(fails, np.inf, at_centre.high[0])
    spreads = np.where(slopes.high > slopes.low, slopes.high - slopes.low, 0) + 0.1 * np.fmax(-slopes.low, slopes.high)
    shares = np.where(is_open[:, None] & (spreads > 0) & (upper > lower), spreads * (upper - lower), 0)
    doubts = (shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    doubts += FAINT * (shares > 0).any(axis=0)
    lower, upper = np.fmax(lower, kept.low), np.fmin(upper, kept.high)
    return Verdict(np.where(is_empty, np.inf, lowest), lower, upper, centres, costs, doubts)


def _row(rows: Range, index: int | slice) -> Range:
    return Range(rows.low[index], rows.high[index])


def _above(value: Floats, gains: Floats) -> Floats:
    """At least value + gains, where `gains` is a float sum of a few terms that are not negative."""
    return add(Range(value, value), Range(gains, gains * (1 + 256 * EPSILON))).high


def _over_boxes(static: Static, lower: Floats, upper: Floats) -> tuple[Range, Range]:
    """The values as (formulas, boxes), and the slopes as (formulas, unknowns, boxes)."""
    rows = zip(static.names, lower, upper, np.eye(len(lower))[:, :, None], strict=True)
    inputs = {name: Sloped(Range(low, high), Range(axis, axis)) for name, low, high, axis in rows}
    values, slopes = zip(*program_of(static.formulas).run(SLOPES, inputs), strict=True)
    return stacked(values, lower.shape[1:]), stacked(slopes, lower.shape)


def stacked(ranges: Sequence[Range], shape: tuple[int, ...]) -> Range:
    low, high = (np.array([np.broadcast_to(one[side], shape) for one in ranges]) for side in (0, 1))
    return Range(np.fmax(low, -np.inf), np.fmin(high, np.inf))


def _multipliers(at_centre: Range, slopes: Range, widths: Floats, is_open: Floats, is_equality: Floats) -> Floats:
    """About the y that minimises y . g(c) + sum_j r_j |L'_j|, for half-widths r, as (constraints, boxes)."""
    moves = (slopes.low + slopes.high) * np.where(np.isfinite(widths), widths, 0) / 4
    sizes = np.abs(moves).sum(axis=1)
    slack = (at_centre.low + at_centre.high) / 2 / sizes
    is_used = is_open & np.isfinite(sizes) & (sizes > 0) & (np.abs(slack) < 2)
    is_used[0] = np.isfinite(sizes[0]) & (sizes[0] > 0)
    moves = np.where(is_used[:, None], moves / sizes[:, None], 0).transpose(2, 0, 1)
    target, rows, slack, is_signed = moves[:, 0], moves[:, 1:], np.where(is_used, slack, 0)[1:].T, ~is_equality[1:, 0]
    price, pull = np.where(is_signed, np.maximum(slack, 0), 0), np.where(is_signed, np.minimum(slack, 0), slack)
    weights: Floats = np.ones(target.shape)
    penalty = price + 1e-3
    for _ in range(REWEIGHTINGS):
        weighted = rows * weights[:, None]
        matrices = weighted @ rows.transpose(0, 2, 1) + penalty[:, None] * np.eye(slack.shape[1])
        found = np.linalg.solve(matrices, weighted @ target[..., None] - pull[..., None])[..., 0]
        weights = 1 / np.maximum(np.abs(target - (found[:, None] @ rows)[:, 0]), FAINT)
        penalty = np.where(is_signed & (found < 0), 1.0, price + 1e-3) / np.maximum(np.abs(found), FAINT)
        penalty = np.maximum(penalty, FAINT)
    found = np.where(is_signed, np.maximum(found, 0), found).T * sizes[0] / sizes[1:]
    return np.where(is_used[0] & is_used[1:] & np.isfinite(found), found, 0)
