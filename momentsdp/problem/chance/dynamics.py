"""What the rounds of one statement share: who picks each variable, and the formulas."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.nodes import ONE, ZERO, Node, add, substitute, variable
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arithmetic.rounding import evaluate_with_error
from momentsdp.arrays import Floats
from momentsdp.frontend.algebra.affine import collected, linear_terms
from momentsdp.frontend.algebra.lattice import denominators, state_denominators, with_snaps
from momentsdp.frontend.model.statement import Formula
from momentsdp.frontend.passes.normal_form import without_twins
from momentsdp.problem.problem import Problem

# A limit off the lattices may be missed by so many times its rounding at the usual sizes: about 1e-10 of its terms.
TOLERANCE = 5e5


class Formulas(NamedTuple):
    """`limited` are the next states, the `solved` controls and the constraints, in that order."""

    cost: Node
    limited: tuple[Node, ...]
    lattices: Mapping[str, int]
    tolerances: Floats


class Dynamics:
    """Of a stage or of the end, as a minimum. `lattices` are those of the states that can be reached."""

    def __init__(self, problem: Problem, is_terminal: bool, lattices: Mapping[str, int]) -> None:
        stated = problem.stated
        self.problem, self.is_terminal, self.lattices = problem, is_terminal, {**problem.lattices, **lattices}
        noises = () if is_terminal else stated.noises
        self.seen, self.unseen = (tuple(one for one in noises if one.is_seen == flag) for flag in (True, False))
        drawn = {one.variable.name for one in noises}
        self.controls = () if is_terminal else tuple(one for one in stated.controls if one.name not in drawn)
        self.moved = () if is_terminal else stated.states
        self.state_names = [one.name for one in stated.states]
        self.seen_names = [name for one in self.seen for name in one.variable.names]
        self.control_names = [name for one in self.controls for name in one.names]
        self.cost = stated.terminal_cost if is_terminal else stated.stage_cost
        self.constraints = without_twins(stated.terminal_constraints if is_terminal else stated.constraints)
        self._formulas: dict[Any, Formulas] = {}

    @property
    def written(self) -> list[Formula]:
        return [self.cost, *(one.next for one in self.moved), *self.constraints]

    @cached_property
    def data_names(self) -> list[str]:
        read = frozenset().union(
            *(one.expr.names for one in self.written), *(one.reads for one in self.seen + self.unseen)
        )
        return sorted(read.difference(self.problem.names))

    @cached_property
    def solved(self) -> dict[str, Node]:
        """Continuous controls that an equality gives in terms of the others. No search would hit on their values."""
        free = [one.name for one in self.controls if not (one.finite or one.angle or self.lattices.get(one.name))]
        hidden, found = {name for one in self.unseen for name in one.variable.names}, dict[str, Node]()
        for rule in (one.expr for one in self.constraints if one.equality and hidden.isdisjoint(one.expr.names)):
            (rule,) = substitute([rule], found)
            for name in reversed([one for one in free if one in rule.names]):
                (terms,) = linear_terms([rule], [name])
                if terms.keys() <= {ONE, variable(name)} and (factor := terms.get(variable(name), ZERO)).exact:
                    value = {name: -terms.get(ONE, ZERO) / factor}
                    found = dict(zip(found, substitute([*found.values()], value), strict=True)) | value
                    break
        return found

    def formulas(self, given: Mapping[str, Any] | None = None, is_reduced: bool = False) -> Formulas:
        """Snapped onto lattices that hold the `given` states and seen noises. If reduced, without `solved`."""
        lattices = dict(self.lattices)
        for name in (*self.state_names, *self.seen_names) if given else ():
            if given and name in given and (steps := lattices.get(name)):
                scaled = np.ravel(given[name]) * steps
                if (is_off := np.abs(scaled - np.rint(scaled)) > 1e-9).any():
                    lattices[name] = math.lcm(steps, Numbers(np.ravel(given[name])[is_off]).denominator)
        key = is_reduced, *lattices.values()
        if key not in self._formulas:
            self._formulas[key] = self._snapped(lattices, self.solved if is_reduced else {})
        return self._formulas[key]

    def _snapped(self, lattices: dict[str, int], solved: Mapping[str, Node]) -> Formulas:
        problem, nexts = self.problem, [one.next.expr for one in self.moved]
        lattices = state_denominators({one.name: one.next.expr for one in self.moved if not one.finite}, lattices)
        roots = [*nexts, *map(variable, self.solved), *(one.expr for one in self.constraints)]
        usual = problem.values(0, problem.typical)
        errors = [np.nan_to_num(evaluate_with_error(one, usual)[1], posinf=0.0) for one in roots]
        roots = substitute(roots, solved)
        roots = roots if problem.stated.step else collected(roots)
        (cost,) = substitute([add(-self.cost.expr if problem.stated.maximize else self.cost.expr)], solved)
        steps = denominators(roots, lattices)
        tolerances = np.array([TOLERANCE * error * (not steps[one]) for one, error in zip(roots, errors, strict=True)])
        cost, *limited = with_snaps([cost, *roots], lattices)
        return Formulas(cost, tuple(limited), lattices, tolerances)
