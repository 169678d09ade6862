"""The assignment relaxation: the joint one without the flags, where a value's weights add up to at most 1.

The multipliers of those rows are prices. V pays one for each value that it takes, and gets back those of the values
that are still unused.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats
from momentsdp.conic.program import ConicProgram
from momentsdp.lowering.base import ValuePiece
from momentsdp.lowering.joint.certificate import NodeValueBound, from_ranges, repair
from momentsdp.lowering.joint.layout import Layout
from momentsdp.lowering.joint.lowering import Lowered
from momentsdp.lowering.joint.relaxation import JointRelaxation
from momentsdp.problem.flags import SetOfFlags
from momentsdp.problem.merging import KeyIndex
from momentsdp.problem.problem import Problem
from momentsdp.problem.value_bounds import ValueBound
from momentsdp.resources import Clock


class AssignmentRelaxation(JointRelaxation):
    def __init__(self, problem: Problem, layout: Layout, clock: Clock, from_anywhere: bool, flags: SetOfFlags) -> None:
        """In `layout.problem` each flag is held at 0."""
        super().__init__(problem, layout, clock, from_anywhere)
        self._flags, self.is_exact, self.is_thin = flags, False, True
        self.eliminated = [problem.names[column] for column in flags.columns]

    @cached_property
    def _raised(self) -> sparse.csr_array:
        """(flags, subdomains)"""
        subdomains, flags = self.layout.graph.subdomains, self._flags
        places, is_listed = KeyIndex(flags.choices).find(subdomains.lower[flags.chosen])
        is_listed &= (subdomains.target >= 0) & self.layout.problem.finite[flags.chosen].all()
        return sparse.csr_array(flags.raises[:, places] & is_listed, dtype=float)

    @cached_property
    def _rows(self) -> sparse.csr_array:
        raised, shape = self._raised, (len(self._flags.columns), self._lowered.program.variables)
        return sparse.csr_array((-raised.data, self._lowered.first[raised.indices], raised.indptr), shape)

    @cached_property
    def program(self) -> ConicProgram:  # type: ignore[override]
        inner, at = self._lowered.program, self._lowered.program.linear_rows
        matrix = sparse.vstack([inner.matrix[:at], self._rows, inner.matrix[at:]], format="csr")
        offset = np.insert(inner.offset, at, 1 - self.problem.initial[self._flags.columns])
        return replace(inner, matrix=matrix, offset=offset, inequalities=inner.inequalities + self._rows.shape[0])

    def certify(self, dual: Floats, ray: bool = False) -> ValueBound:
        lowered, layout = self._lowered, self.layout
        own = lowered.program.linear_rows + np.arange(len(self._flags.columns))
        prices = np.nan_to_num(dual[own]).clip(0, 1e100)
        paid, kept = prices @ self._raised * (1 - 2 * EPSILON * len(prices)), int(not ray)
        cost = kept * lowered.program.cost
        cost[lowered.first] += paid
        least = (0 if ray else lowered.least) + paid
        priced: Lowered = replace(
            lowered,
            program=replace(lowered.program, cost=cost),
            least=least - EPSILON * np.abs(least),
            baseline=kept * lowered.baseline,
            cost_errors=np.zeros(len(paid)) if ray else lowered.cost_errors,
            caps=kept * lowered.caps,
        )
        with np.errstate(all="ignore"):
            values = (
                repair(layout, priced, np.delete(dual, own), False)
                if len(layout.continuous)
                else from_ranges(layout, priced)
            )
        inner = NodeValueBound(layout, values, self._start, -np.inf if self._from_anywhere else np.inf)
        return _Refunded(inner, self._flags.columns, prices * (1 + 1e-6 * ray), self.problem.initial)

    def fidelity(self) -> None:  # type: ignore[override]
        return None

    def value_function(self, dual: Floats, stage: int) -> list[ValuePiece]:
        raise self._has_no_value_function()

    def squares(self, dual: Floats, stage: int, piece: int) -> list:  # type: ignore[override]
        raise self._has_no_value_function()


class _Refunded(ValueBound):
    def __init__(self, inner: ValueBound, columns: list[int], prices: Floats, initial: Floats) -> None:
        self._inner, self._columns, self._prices = inner, columns, prices * (1 + 2 * EPSILON * len(prices))
        self.bound = float(self._less(np.array([inner.bound]), initial[:, None])[0])

    def _less(self, values: Floats, states: Floats) -> Floats:
        found = values - self._prices @ (1 - states[self._columns])
        return found * (1 - np.copysign(EPSILON, found))

    def cost_to_go(self, stage: int, states: Floats, errors: Floats | None = None) -> Floats:
        cleared = states.copy()
        cleared[self._columns] = 0
        return self._less(self._inner.cost_to_go(stage, cleared, errors), states)
