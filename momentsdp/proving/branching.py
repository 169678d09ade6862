"""Branch and bound on the checker's atoms, with a dual at each leaf."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from flint import arb

from momentsdp.checker.dual import ROWS_OF_AN_ATOM, Rows
from momentsdp.checker.horizon import Horizon, Ranges
from momentsdp.checker.ranges import image
from momentsdp.proving.relaxation import Relaxation, Solved, floats_of
from momentsdp.resources import Clock

# In an atom's scaled range: a smaller miss is none, and a split keeps this far from the ends.
NEAR, FARTHEST_SPLIT = 1e-6, 0.7
# The ranges that open leaves may hold, and the numbers that all leaves may.
MOST_RANGES, MOST_NUMBERS = 10_000_000, 8_000_000


def _between_members(rows: Rows, solved: Solved, values: dict[int, float]) -> tuple[int, float] | None:
    """The discrete atom that is furthest between two of its values, weighed by the prices of the rows that hold it."""
    horizon, found, weights = rows.horizon, [], cast(Any, Counter())
    for price, row in [(1.0, rows.cost), *((price, rows.rows[at]) for at, price in solved.prices.items())]:
        for monomial, factor in floats_of(row).items():
            weights.update(dict.fromkeys(monomial, price * abs(factor)))
    for atom, value in values.items():
        node = horizon.atoms[atom]
        if members := [float(low) for low, _ in horizon.members.get(node, [])]:
            below, above = (
                max((m for m in members if m <= value), default=value),
                min((m for m in members if m >= value), default=value),
            )
        elif node in horizon.whole and node.op in ("input", "test", "floor"):
            below, above = math.floor(value), math.ceil(value)
        else:
            continue
        if below < above and (share := min(value - below, above - value) / (above - below)) > NEAR:
            found.append((-share * (weights[atom] + NEAR**2), atom, (below + above) / 2))
    return min(found)[1:] if found else None


def _worst_missed(rows: Rows, solved: Solved, values: dict[int, float], root: Ranges) -> tuple[int, float] | None:
    """The atom whose products and functions the relaxation gains most from getting wrong."""
    horizon, moments, gains = rows.horizon, solved.moments, cast(Any, Counter())
    numbers, points = {node: atom for atom, node in enumerate(horizon.atoms)}, dict[int, float]()

    def width(atom: int) -> float:
        (low, high), (first, last) = rows.ranges[horizon.atoms[atom]], root[horizon.atoms[atom]]
        return share if 0 < (share := float((high - low) / (last - first))) <= 1 else 1.0

    for price, row in [(1.0, rows.cost), *((price, rows.rows[at]) for at, price in solved.prices.items())]:
        for monomial, factor in floats_of(row).items():
            if len(monomial) > 1:
                miss = abs(moments.get(monomial, 0) - math.prod(moments.get((atom,), 0) for atom in monomial))
                gains.update({atom: price * abs(factor) * miss * width(atom) for atom in monomial})
    for atom, node in enumerate(horizon.atoms):
        if atom in values and node.op not in ("input", "state") and node not in horizon.lifted:
            price = sum(solved.prices.get(ROWS_OF_AN_ATOM * atom + k, 0) for k in range(ROWS_OF_AN_ATOM))
            means = [
                sum(c * moments.get(m, float(not m)) for m, c in floats_of(rows.polynomials[a]).items())
                for a in node.args
            ]
            miss = abs(values[atom] - float(image(node.op, [(arb(one), arb(one)) for one in means], node.value)[0]))
            if (argument := numbers.get(node.args[-1])) in values and math.isfinite(miss):
                gains[argument] += miss * max(price, NEAR)
                low, high = rows.ranges[node.args[-1]]
                points |= {argument: 0.0} if node.op == "max" and low < 0 < high else {}
    for atom, gain in gains.most_common(1):
        if gain > 0:
            z, (centre, radius) = moments.get((atom,), 0), rows.frames[atom]
            z = min(max(z, -FARTHEST_SPLIT), FARTHEST_SPLIT) if rows.spans[atom][1] == 1 else z + 1
            at = points.get(atom, float(centre + radius * z))
            return atom, float(f"{at:.12g}")
    return None


def _widest_input(rows: Rows, root: Ranges) -> tuple[int, float] | None:
    """Where no relaxation tells what to split."""
    inputs = [(atom, node) for atom, node in enumerate(rows.horizon.atoms) if node.op == "input" and atom in rows.spans]
    shares = [(float(2 * rows.frames[atom][1] / (root[node][1] - root[node][0])), -atom) for atom, node in inputs]
    share, atom = max((one for one in shares if one[0] > 0), default=(0, 0))
    return (-atom, float(rows.frames[-atom][0])) if share > NEAR else None


@dataclass(eq=False)
class Part:
    """`bound` is what its own `evidence` proves. Once it is split, its `sides` may prove more."""

    bound: Any
    evidence: dict[str, Any]
    split: tuple[int, float] | None = None
    ranges: Ranges | None = None
    sides: tuple["Part", ...] = ()


def _part(horizon: Horizon, ranges: Ranges | None, root: Ranges, order: int, aim: Any, clock: Clock) -> Part:
    part = Part(arb.pos_inf() if ranges is None else ranges[horizon.cost][0], {})
    if ranges is None or part.bound >= aim:
        return part
    rows = Rows(horizon, ranges)
    solved = Relaxation(rows, order, clock).solve(clock)
    if solved and (proved := rows.bound(solved.dual, "a new leaf")) > part.bound:
        part = Part(proved, {"dual": solved.dual})
    if part.bound < aim:
        if solved and (means := solved.moments):
            values = {atom: float(c + r * means[atom,]) for atom, (c, r) in rows.frames.items() if (atom,) in means}
            part.split = _between_members(rows, solved, values) or _worst_missed(rows, solved, values, root)
        part.split, part.ranges = part.split or _widest_input(rows, root), ranges
    return part


def _written(parts: list[Part]) -> tuple[Any, dict[str, Any]]:
    """The bound and the tree, without the splits that gained nothing. Each part is listed before its sides."""
    bounds: dict[Part, Any] = {}
    for part in reversed(parts):
        bounds[part] = max(part.bound, min((bounds[one] for one in part.sides), default=part.bound))
    splits, leaves, stack = list[Any](), [], parts[:1]
    while stack:
        is_leaf = (part := stack.pop()).bound >= bounds[parts[0]]
        splits.append(None if is_leaf else part.split)
        leaves += [part.evidence] * is_leaf
        stack += () if is_leaf else part.sides[::-1]
    return bounds[parts[0]], {"splits": splits, "leaves": leaves}


def branch(horizon: Horizon, root: Ranges, order: int, aim: Any, clock: Clock) -> Iterator[Any]:
    """Yields a bound, and a function that gives the best one and its evidence, after each split of the lowest leaf."""
    parts = [_part(horizon, root, root, order, aim, clock)]
    lowest, bound, numbers = [(parts[0].bound, 0)], parts[0].bound, 0
    while True:
        part = parts[heapq.heappop(lowest)[1]]
        yield (bound := max(bound, part.bound)), partial(_written, parts)
        if not part.split or numbers > MOST_NUMBERS or len(lowest) * len(root) > MOST_RANGES:
            return
        sides = [_part(horizon, one, root, order, aim, clock) for one in horizon.halves(part.ranges, *part.split)]
        part.sides, part.ranges = tuple(sides), None
        for side in sides:
            heapq.heappush(lowest, (side.bound, len(parts)))
            parts.append(side)
            numbers += repr(side.evidence).count(",")
