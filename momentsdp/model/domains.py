"""Give a declared domain its numbers, and match values to the members of a set."""

from typing import Any

import numpy as np
import sympy

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.errors import ModelError
from momentsdp.language import limits
from momentsdp.language.building import exact_decimal
from momentsdp.language.functions import Lookup, symbols_of
from momentsdp.model.declarations import Declaration, Entry, Members
from momentsdp.model.statement import Circle, FiniteSets, Formula, Interval, Variable
from momentsdp.model.undefined import undefined_error

SAME_MEMBER = 1e-14
# A value is a member if it is this close, as a share of the distance to the neighbouring member.
MEMBER_TOLERANCE = 1e-9
BOUND_ROUNDING = 1e-13


def wrap_angle(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def nearest_members(members: Floats, values: Floats, angle: bool) -> tuple[Ints, Flags]:
    """For each value, the index of the nearest of the sorted members, and whether it is that member."""
    line, order = members, None
    if angle:
        order = np.argsort(wrap_angle(members))
        circle = wrap_angle(members)[order]
        line = np.concatenate([circle[-1:] - 2 * np.pi, circle, circle[:1] + 2 * np.pi])
        order = np.concatenate([order[-1:], order, order[:1]])
        values = wrap_angle(values)
    gaps = np.diff(line)
    index = np.searchsorted(line[:-1] + gaps / 2, values)
    spacing = gaps.min() if len(gaps) else min(abs(line[0]), 1.0) or 1.0
    nearest = line[index]
    matched = np.abs(values - nearest) <= MEMBER_TOLERANCE * spacing + SAME_MEMBER * np.abs(nearest)
    return (index if order is None else order[index]), matched


def finite_value(formula: Formula, data: dict[str, Any]) -> float:
    value = float(evaluate(formula.expr, data))
    if not np.isfinite(value):
        raise undefined_error(formula, data)
    return value


def initial_value(variable: Variable, value: float) -> float | None:
    """The value, moved onto its domain if only rounding keeps it off; None if it is outside."""
    domain = variable.domain
    if isinstance(domain, FiniteSets):
        members = domain.at(0)[:, 0]
        index, matched = nearest_members(members, np.array(value), variable.angle)
        return float(members[index]) if matched else None
    if isinstance(domain, Interval):
        inside = float(np.clip(value, domain.lower[0], domain.upper[0]))
        return inside if abs(inside - value) <= 1e-9 * abs(value) else None
    return value


def bind_domain(declaration: Declaration, stages: int, data: dict[str, Any]) -> Interval | Circle | FiniteSets:
    if declaration.values is not None:
        members, written = _numeric_set(declaration.values, declaration.angle, data)
        return FiniteSets([members], np.zeros(stages, np.intp), [written])
    if declaration.values_by_stage is not None:
        return _sets_by_stage(declaration, declaration.values_by_stage, stages, data)
    if declaration.angle:
        return Circle()
    lower = _bound(declaration.lower, -np.inf, stages, data)
    upper = _bound(declaration.upper, np.inf, stages, data)
    if declaration.integer:
        lower = np.ceil(lower - BOUND_ROUNDING * np.maximum(np.abs(lower), 1))
        upper = np.floor(upper + BOUND_ROUNDING * np.maximum(np.abs(upper), 1))
    empty = lower > upper + BOUND_ROUNDING * np.abs(upper)
    if empty.any():
        stage = int(np.argmax(empty))
        raise ModelError(
            f"{declaration.key}: the domain is empty at t = {stage}: min is {lower[stage]:g}, max {upper[stage]:g}"
        )
    if declaration.integer:
        return _integer_ranges(declaration.key, lower, upper)
    return Interval(np.minimum(lower, upper), upper)


def _bound(formula: Formula | None, absent: float, stages: int, data: dict[str, Any]) -> Floats:
    if formula is None:
        return np.full(stages, absent)
    values = np.broadcast_to(evaluate(formula.expr, data), data["t"].shape)[:stages]
    if not np.isfinite(values).all():
        stage = int(np.argmin(np.isfinite(values)))
        tables = {lookup.args[0].name for lookup in formula.expr.atoms(Lookup)}
        point = {
            name: value if name in tables or not np.ndim(value) else value[stage % len(value)]
            for name, value in data.items()
        }
        raise undefined_error(formula, point)
    return values


def _integer_ranges(key: str, lower: Floats, upper: Floats) -> FiniteSets:
    ends, index = np.unique(lower + 1j * upper, return_inverse=True)
    sizes = ends.imag - ends.real + 1
    limits.require_within(key, "the size of the set", sizes.max(), limits.SET_SIZE)
    limits.require_within(key, "the total size of its distinct sets", sizes.sum(), limits.ALL_SETS_SIZE)
    limits.require_within(key, "the size of its members", max(-lower.min(), upper.max()), 2**53)
    return FiniteSets([np.arange(end.real, end.imag + 1)[:, None] + 0.0 for end in ends], index)


def _sets_by_stage(
    declaration: Declaration, by_stage: tuple[Members, ...], stages: int, data: dict[str, Any]
) -> FiniteSets:
    if len(by_stage) != stages:
        rule = "N + 1 for a state" if declaration.is_state else "N for a control"
        key = f"{declaration.key}.values_by_stage"
        raise ModelError(f"{key}: it has {len(by_stage)} lists, but the horizon needs {stages} ({rule})")
    positions: dict[Members, int] = {}
    index = np.array([positions.setdefault(members, len(positions)) for members in by_stage])
    sets, written = zip(*(_numeric_set(members, declaration.angle, data) for members in positions), strict=True)
    return FiniteSets(sets, index, written)


def _numeric_set(members: Members, angle: bool, data: dict[str, Any]) -> tuple[Floats, list[Any]]:
    def number(entry: Entry) -> float:
        return finite_value(entry, data) if isinstance(entry, Formula) else entry

    values = np.array([[number(entry) for entry in member] for member in members], float) + 0.0
    keys = np.round(values / (2 * np.pi) % 1, 13) % 1 if angle else values
    order = np.lexsort(keys.T[::-1])
    repeats = np.isclose(keys[order[1:]], keys[order[:-1]], rtol=SAME_MEMBER, atol=0).all(axis=1)
    kept = order[np.concatenate([[True], ~repeats])]
    kept = kept[np.lexsort(values[kept].T[::-1])]
    return values[kept], [members[position] for position in kept]


def exact_members(domain: FiniteSets, which: int) -> list[tuple[sympy.Expr, ...]]:
    """One of the sets as SymPy numbers, as written where a member is a constant expression."""

    def exact(entry: Any, value: float) -> sympy.Expr:
        is_constant = isinstance(entry, Formula) and not symbols_of(entry.expr)
        return entry.expr if is_constant else exact_decimal(value)

    values = domain.sets[which]
    written = values if domain.written is None else domain.written[which]
    return [tuple(map(exact, entries, row)) for entries, row in zip(written, values, strict=True)]
