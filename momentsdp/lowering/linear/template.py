"""A stage as one linear program, whose numbers are formulas in the data and the finite variables.

Each kink is a hinge h = max(z, 0), relaxed to h >= z and h >= 0. That is exact where nothing gains from a larger h.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.nodes import ONE, Node, maximum, rebuilt, variable, walk
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arithmetic.tightening import Boxes
from momentsdp.arrays import Flags, Floats
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.model.statement import HELPER_MARK
from momentsdp.lowering.linear.forms import NotLinear
from momentsdp.problem.problem import Problem


class Template:
    """Its columns are 1, the continuous `states` and `controls`, the hinges, and the next states.

    Its rows are the cost, and then what is at least 0, or where `is_equality` is 0.
    """

    def __init__(self, problem: Problem, terminal: bool, known: Sequence[int] = ()) -> None:
        """The continuous columns that are `known` count as data. Raises NotLinear."""
        moving = [at for at in np.flatnonzero(~problem.finite).tolist() if at not in known]
        self.states = [at for at in moving if at < problem.state_count]
        self.controls = [] if terminal else moving[len(self.states) :]
        if problem.angle[moving].any() or any(getattr(problem.owners[at].domain, "integer", 0) for at in moving):
            raise NotLinear
        self._names = [problem.names[at] for at in (*self.states, *self.controls)]
        self.hinges: list[Node] = []
        self._arguments: dict[frozenset[tuple[Node, Node]], tuple[Node, Node]] = {}
        cost, rules = problem.cost_and_constraints(terminal)
        following = [] if terminal else [problem.states[at].next.expr for at in self.states]
        straight = self._straightened([cost.expr, *(one.expr for one in rules), *following])
        nexts = [f"next{HELPER_MARK}{at}" for at in range(len(following))]
        links = [value - variable(name) for value, name in zip(straight[1 + len(rules) :], nexts, strict=True)]
        rows = [*straight[: 1 + len(rules)], *links, *(hinge - z for hinge, z in self._arguments.values())]
        self.is_equality = np.array(
            [one.equality for one in rules] + [True] * len(links) + [False] * len(self.hinges), bool
        )
        columns = {atom: at for at, atom in enumerate([ONE, *map(variable, [*self._names, *nexts])])}
        terms = linear_terms(rows, [*self._names, *nexts])
        if not all(atom in columns for row in terms for atom in row):
            raise NotLinear
        self.width, self.first_hinge = len(columns), 1 + len(self.states) + len(self.controls)
        places = [(at, columns[atom]) for at, row in enumerate(terms) for atom in row]
        self.rows, self.columns = np.array(places, np.intp).reshape(-1, 2).T
        self._factors = [factor for row in terms for factor in row.values()]

    def _straightened(self, roots: list[Node]) -> list[Node]:
        done: dict[Node, Node] = {}
        own = frozenset(self._names)
        for node in walk(roots):
            if own.isdisjoint(node.names):
                done[node] = node
                continue
            args = [done[one] for one in node.args]
            if node.op == "abs":
                done[node] = 2 * self._hinge(args[0], node.args[0]) - args[0]
            elif node.op in ("max", "min"):
                hinge = self._hinge(args[0] - args[1], node.args[0] - node.args[1])
                done[node] = args[1] + hinge if node.op == "max" else args[0] - hinge
            else:
                done[node] = args[0] if node.op in ("snap", "within") else rebuilt(node, args)
        return [done[root] for root in roots]

    def _hinge(self, z: Node, as_written: Node) -> Node:
        """One for z and -z together, so that a convex sum of a min and a max shows as such."""
        same, opposite = (frozenset(terms.items()) for terms in linear_terms([z, -z], self._names))
        if opposite in self._arguments:
            return self._arguments[opposite][0] + z
        if same not in self._arguments:
            self._names.append(f"hinge{HELPER_MARK}{len(self.hinges)}")
            self._arguments[same] = variable(self._names[-1]), z
            self.hinges.append(maximum(as_written, 0))
        return self._arguments[same][0]

    def entries(self, boxes: Boxes, count: int) -> tuple[Floats, Floats]:
        """The middles and the radii, as (entries, points). Raises NotLinear unless each hinge is only pushed down."""
        found = boxes.ranges_of(self._factors)
        low, high = (
            np.array([np.broadcast_to(one[side], count) for one in found]).reshape(-1, count) for side in (0, 1)
        )
        is_hinge = (self.columns >= self.first_hinge) & (self.columns < self.first_hinge + len(self.hinges))
        is_own = self.rows - self.columns == 1 + len(self.is_equality) - len(self.hinges) - self.first_hinge
        is_equality = np.append(False, self.is_equality)[self.rows, None]
        helps = np.where(self.rows[:, None] == 0, high < 0, (low > 0) | (is_equality & (high < 0)))
        if not np.isfinite(high - low).all() or helps[is_hinge & ~(is_own & (self.rows > 0))].any():
            raise NotLinear
        return (low + high) / 2, high - low

    def hinge_ends(self, boxes: Boxes, count: int) -> Floats:
        return np.array([np.broadcast_to(one.high, count) for one in boxes.ranges_of(self.hinges)]).reshape(-1, count)


class Enclosed(NamedTuple):
    """A linear program in (1, x), within `radius` of the `matrix`. Its first row is the cost; see `Template`."""

    matrix: "sparse.csr_array | Floats"
    radius: "sparse.csr_array | Floats"
    is_equality: Flags
    lower: Floats
    upper: Floats

    def minorant(self, duals: Floats, kept: int = 0, cost: float = 1.0) -> tuple[float, Floats]:
        """A constant, and slopes in the first `kept` columns, that are below `cost` times the cost at each point.

        That holds whatever the duals are. They shrink a little if a column without an end would spoil it.
        """
        duals = np.where(self.is_equality, duals, np.maximum(duals, 0))
        lower, upper = np.append(1.0, self.lower), np.append(1.0, self.upper)
        for share in (1.0, 1 - 1e-10, 1 - 1e-7):
            weights = np.append(cost, -share * duals)
            reduced, terms = weights @ self.matrix, (weights != 0) @ (self.matrix != 0).astype(float)
            doubt = np.abs(weights) @ self.radius + EPSILON * (terms + 2) * (np.abs(weights) @ abs(self.matrix))
            # Towards an open end, a slope leans down by its doubt.
            lean = (3 * doubt * (np.isinf(upper) * 1.0 - np.isinf(lower)))[1 : 1 + kept]
            slopes = reduced[1 : 1 + kept] - lean
            reduced[1 : 1 + kept] = lean
            with np.errstate(invalid="ignore"):
                corners = [
                    np.where(one == 0, 0, one * end)
                    for one in (reduced - doubt, reduced + doubt)
                    for end in (lower, upper)
                ]
                least = np.min(corners, axis=0)
                bound = least.sum() - EPSILON * (np.log2(len(least)) + 20) * np.abs(least).sum()
            if bound > -np.inf:
                return float(bound), slopes
        return -np.inf, slopes
