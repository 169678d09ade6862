"""A statement with its limits taken out and listed, so that any of them can be put back, hard or soft.

The controls' domains always stay, and so does what an integer range or an angle says.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.nodes import ZERO, Node, minimum, variable, where
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arrays import Flags, Floats
from momentsdp.frontend.algebra.lattice import denominators
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.statement import Constraint, FiniteSets, Interval, Noise, State, Statement, is_helper
from momentsdp.frontend.passes.domains import member_node
from momentsdp.frontend.passes.fixing import ROUNDED, Fixed, by_stage_table, room_around

# A larger set that is no range of whole numbers stays in place.
LARGEST_LISTED = 100


class Limit(NamedTuple):
    """Constraints that count as one, at the `stages` of 0..N. `values` fill the {} in `what`, by stage."""

    what: str
    constraints: tuple[Constraint, ...]
    stages: Flags
    values: Any = None

    def in_words(self, stage: int) -> str:
        if self.values is None:
            return self.what
        value, (before, _, after) = self.values[stage], self.what.rpartition("{}")
        return before + (value if isinstance(value, str) else f"{value:.10g}") + after


def loosened(statement: Statement, fixed: Fixed | None = None) -> tuple[Statement, list[Limit]]:
    times, limits, states = np.arange(statement.horizon + 1), list(_fixed_cells(statement, fixed)), []
    for group, stages in (
        (statement.constraints, times < times[-1]),
        (statement.terminal_constraints, times == times[-1]),
    ):
        limits += [Limit(one.in_words, (one,), stages) for one in group]
    controls = {name for one in statement.controls for name in one.names}
    kept = {helper for (name, _), helper in statement.memory.items() if name in controls}
    steps = {"t": 1, **{name: one.denominator for name, one in statement.series.items()}}
    for one in (*statement.states, *statement.controls):
        if isinstance(one.domain, FiniteSets):
            steps |= dict.fromkeys(one.names, Numbers(np.concatenate(one.domain.sets), one.domain.written).denominator)
    for state in statement.states:
        is_whole = steps.get(state.name) == 1 and denominators([state.next.expr], steps)[state.next.expr] == 1
        is_kept = state.angle or state.name in (*kept, *statement.designs) or state.name.startswith(("wait(", "start("))
        if is_kept or (own := _walls(state, times, is_whole)) is None:
            states.append(state)
            continue
        limits += [] if is_helper(state.name) else own
        anything = np.full(len(times), np.inf)
        integer = is_whole or getattr(state.domain, "integer", False)
        states.append(replace(state, domain=Interval(-anything, anything, integer=integer)))
    return replace(
        statement, states=tuple(states), constraints=(), terminal_constraints=(), dwells=(), periodic={}
    ), limits


def _walls(state: State, times: Any, is_whole: bool) -> list[Limit] | None:
    domain, x, name = state.domain, variable(state.name), spoken_name(state.name)
    if isinstance(domain, FiniteSets):
        if not (is_whole and all((np.diff(one[:, 0]) == 1).all() for one in domain.sets)):
            if sum(map(len, domain.sets)) > LARGEST_LISTED:
                return None
            limits = []
            for at, members in enumerate(domain.sets):
                apart = reduce(minimum, (abs(x - member_node(domain, one)) for one in members[:, 0].tolist()))
                rule = Constraint(f"the domain of {name}", name, -apart, False)
                limits.append(Limit(rule.key, (rule,), (domain.index == at) & (times > 0)))
            return limits
        lower, upper = np.array([one[[0, -1], 0] for one in domain.sets])[domain.index].T
        domain = Interval(lower, upper)
    assert isinstance(domain, Interval)
    limits = []
    for side, word, ends, exact in zip(
        (1, -1), ("lower", "upper"), (domain.lower, domain.upper), domain.exact, strict=True
    ):
        if (stages := np.isfinite(ends) & (times > 0)).any():
            what = f"the {word} limit of {name}: {name} {'>=' if side > 0 else '<='} {{}}"
            rule = Constraint(f"the {word} limit of {name}", name, side * (x - (exact or _table(ends, stages))), False)
            limits.append(Limit(what, (rule,), stages, ends))
    return limits


def _table(values: Floats, stages: Flags) -> Node:
    used = values[stages]
    return Numbers(used).node(0) if (used == used[0]).all() else by_stage_table("limit", np.where(stages, values, 0))


def _fixed_cells(statement: Statement, fixed: Fixed | None) -> Iterator[Limit]:
    owners = {name: one for one in (*statement.states, *statement.controls) for name in one.names}
    for name, cells in fixed.cells.items() if fixed else ():
        start = {0: cells[0]} if name in statement.starts and 0 in cells else {}
        later = {t: value for t, value in cells.items() if t or not isinstance(owners[name], State)}
        for read, row in ((statement.starts.get(name, name), start), (name, later)):
            if row:
                values, room = np.zeros((2, statement.horizon + 1))
                values[list(row)], room[list(row)] = list(row.values()), list(map(room_around, row.values()))
                room = ROUNDED * np.abs(values) * (values % 1 != 0) if owners[name].finite else room
                stages, x = np.isin(np.arange(len(values)), list(row)), variable(read)
                sides = (side * (x - _table(values - side * room, stages)) for side in (1, -1))
                rules = tuple(Constraint(f"the fixed {name}", name, one, False) for one in sides)
                labels = statement.labels.get(name)
                shown = [labels[int(one)] for one in values] if labels else values
                yield Limit(f"the fixed cell {name} = {{}}", rules, stages, shown)


def with_limits(loose: Statement, limits: Iterable[Limit]) -> Statement:
    """Each at its `stages`, which may go on past the statement's horizon."""
    staged, final = [], []
    for limit in limits:
        holds = limit.stages[: loose.horizon]
        mask = by_stage_table("holds", holds)
        for rule in limit.constraints:
            staged += [rule if holds.all() else replace(rule, expr=where(mask, rule.expr, ZERO))] * bool(holds.any())
            final += [rule] * bool(limit.stages[loose.horizon])
    return replace(loose, constraints=tuple(staged), terminal_constraints=tuple(final))


def first_stages(statement: Statement, horizon: int) -> Statement:
    """Without a terminal cost or terminal constraints, unless that is all of it."""
    if horizon == statement.horizon:
        return statement

    def cut(one: Any) -> Any:
        domain, stages = one.domain, horizon + isinstance(one, State)
        if isinstance(domain, FiniteSets):
            used, index = np.unique(domain.index[:stages], return_inverse=True)
            domain = replace(domain, sets=[domain.sets[at] for at in used], index=index)
        elif isinstance(domain, Interval):
            domain = replace(domain, lower=domain.lower[:stages], upper=domain.upper[:stages])
        return replace(one, domain=domain)

    def cut_noise(noise: Noise) -> Noise:
        used = np.unique(noise.variable.domain.index[:horizon]) if isinstance(noise.variable.domain, FiniteSets) else ()
        return replace(noise, variable=cut(noise.variable), odds=tuple(noise.odds[at] for at in used))

    return replace(
        statement,
        noises=tuple(map(cut_noise, statement.noises)),
        horizon=horizon,
        series={name: Numbers(one.floats[: horizon + 1], one.written) for name, one in statement.series.items()},
        states=tuple(map(cut, statement.states)),
        controls=tuple(map(cut, statement.controls)),
        terminal_cost=replace(statement.terminal_cost, expr=ZERO),
        terminal_constraints=(),
        periodic={},
    )
