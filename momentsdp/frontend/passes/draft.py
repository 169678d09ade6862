"""A model on its way through the passes: scalar variables, with the features that are still to be taken out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from momentsdp.arithmetic.nodes import ZERO, Node
from momentsdp.frontend.model.statement import Formula, Noise, State, Statement, Variable


@dataclass(frozen=True)
class Switching:
    """Each of `DWELL_KEYS` that a control has: its number, and the formula that gave it.

    A dwell time for one value has that value as its key.
    """

    control: Variable
    limits: Mapping[str | float, tuple[int, Formula]]


@dataclass(frozen=True)
class Draft:
    """Each pass turns some of the fields after `statement` into plain states, controls and constraints in it.

    Until then a state in `rates` has its rate as its `next`, and one in `free` has a placeholder as its `initial`.
    `histories` has the values before t = 0, oldest first. `lags`, `starts` and `totals` are those of `Scope`.
    `periodic` has the key that asked for it. The `random_starts` are among the free states.
    """

    statement: Statement
    rates: frozenset[str] = frozenset()
    running_cost: Formula | None = None
    integrator: str = "rk4"
    histories: Mapping[str, Sequence[Node]] = field(default_factory=dict)
    lags: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    switchings: tuple[Switching, ...] = ()
    orderings: Mapping[str, Sequence[Variable]] = field(default_factory=dict)
    totals: Mapping[str, Formula] = field(default_factory=dict)
    starts: Mapping[str, str] = field(default_factory=dict)
    periodic: Mapping[str, str] = field(default_factory=dict)
    free: tuple[str, ...] = ()
    random_starts: Mapping[str, Noise] = field(default_factory=dict)

    def changed(self, **fields: object) -> "Draft":
        """With these fields of the statement replaced."""
        return replace(self, statement=replace(self.statement, **fields))  # type: ignore[arg-type]

    def with_states(self, states: Sequence[State]) -> "Draft":
        return self.changed(states=(*self.statement.states, *states))

    def with_stage_cost(self, extra: Formula) -> "Draft":
        return self.changed(stage_cost=with_cost(self.statement.stage_cost, extra))


def with_cost(own: Formula, extra: Formula) -> Formula:
    both = Formula(f"{own.key} and {extra.key}", f"{own.text} + {extra.text}", own.expr + extra.expr)
    return extra if own.expr is ZERO else both


def stage_formulas(statement: Statement) -> list[Formula]:
    return [statement.stage_cost, *statement.constraints, *(state.next for state in statement.states)]


def read_by_laws(statement: Statement) -> frozenset[str]:
    return frozenset().union(*(one.reads for one in statement.noises))


def terminal_formulas(statement: Statement) -> list[Formula]:
    return [statement.terminal_cost, *statement.terminal_constraints]


def names_in(formulas: Sequence[Formula]) -> frozenset[str]:
    return frozenset().union(*{formula.expr.names for formula in formulas})
