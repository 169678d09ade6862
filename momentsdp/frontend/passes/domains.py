"""Give a declared domain its numbers. Whatever is decided here is decided exactly."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from momentsdp.arithmetic.nodes import PI, STAGE, ZERO, Node, call, modulo, number, substitute
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arrays import Floats, Ints
from momentsdp.errors import ModelError
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import are_equal, meanings, nearest, sign_of, whole_value
from momentsdp.frontend.model.declarations import Declaration, Members
from momentsdp.frontend.model.scope import CONSTANT, Scope
from momentsdp.frontend.model.statement import Circle, FiniteSets, Formula, Interval, Variable
from momentsdp.frontend.model.undefined import finite_value, undefined_error
from momentsdp.frontend.model.written import Written, blamed_on
from momentsdp.frontend.passes.stage_values import by_stage

Domain = Interval | Circle | FiniteSets

# Only angles this near each other, as a share of a turn, are compared exactly.
NEAR_ANGLES = 1e-9


def member_node(domain: FiniteSets, value: float) -> Node:
    return domain.written.get(value) or number(float(value))


def written_with(
    key: str, sets: Iterable[Floats], written: Mapping[float, Node], more: Sequence[Node]
) -> dict[float, Node]:
    """`written` for sets that have gained these constants."""
    floats = np.array([nearest(one) for one in more])
    shared = {value for members in sets for value in members[np.isin(members, floats)].tolist()}
    with blamed_on(key, None):
        return meanings([*written.values(), *(number(value) for value in shared - written.keys()), *more])


def listed_domain(declaration: Declaration, stages: int, scope: Scope) -> FiniteSets:
    sets, index, written = listed_members(declaration, stages, scope)
    if "angle" in declaration.flags:
        sets = [distinct_angles(members[:, 0], written)[:, None] for members in sets]
    return FiniteSets([_sorted_set(members) for members in sets], index, written)


def listed_members(declaration: Declaration, stages: int, scope: Scope) -> tuple[list[Floats], Ints, dict[float, Node]]:
    """The distinct lists as they were written, which one each stage has, and the meanings of their floats."""
    key, lists = f"{declaration.key}.values", declaration.values_by_stage
    if lists is not None:
        key += "_by_stage"
        if len(lists) != stages:
            rule = "N + 1 for a state" if declaration.is_state else "N for a control"
            raise ModelError(f"{key}: it has {len(lists)} lists, but the horizon needs {stages} ({rule})")
    constants: dict[str, Node] = {}
    plain: set[float] = set()

    def value(entry: int | float | Written) -> float:
        if not isinstance(entry, Written):
            plain.add(entry)
            return entry
        if entry.text not in constants:
            formula = scope.formula(entry, CONSTANT)
            finite_value(formula)
            constants[entry.text] = formula.expr
        return nearest(constants[entry.text])

    def floats(members: Members) -> tuple[tuple[float, ...], ...]:
        return tuple(tuple(map(value, member)) for member in members)

    positions: dict[tuple[tuple[float, ...], ...], int] = {}
    index = [positions.setdefault(floats(members), len(positions)) for members in lists or [declaration.values or ()]]
    written = written_with(key, [np.array(list(plain), float)], {}, list(constants.values()))
    sets = [np.array(members, float) + 0.0 for members in positions]
    return sets, np.tile(np.array(index, np.intp), stages // len(index)), written


def _sorted_set(members: Floats) -> Floats:
    members = members[np.lexsort(members.T[::-1])]
    return members[np.concatenate([[True], (members[1:] != members[:-1]).any(axis=1)])]


def _are_same_angle(first: Node, second: Node) -> bool:
    return whole_value((first - second) / (2 * PI)) is not None


def distinct_angles(angles: Floats, written: Mapping[float, Node]) -> Floats:
    """Of angles that differ by whole turns, the first. Two rationals never do, since pi is irrational."""
    meaning = Numbers(angles, written).meaning
    kept = np.ones(len(angles), bool)
    for place in np.flatnonzero(np.isin(angles, list(written))):
        turns = (angles - angles[place]) / (2 * np.pi)
        near = np.flatnonzero(kept & (np.abs(turns - np.rint(turns)) <= NEAR_ANGLES * (1 + np.abs(turns))))
        same = [other for other in near if _are_same_angle(meaning(angles[other]), meaning(angles[place]))]
        kept[same[1:]] = False
    return angles[kept]


def ranged_domain(
    key: str, ends: Sequence[Formula | None], integer: bool, series: Mapping[str, Numbers], stages: int
) -> Interval | FiniteSets:
    """`ends` are the min and the max, in the per-stage parameters and t."""
    low, high = (end.expr if end else None for end in ends)
    if integer:
        low, high = low and -call("floor", -low), high and call("floor", high)
    lower, upper = (
        _bound(Formula(end.key, end.text, expr), series, stages) if end and expr else np.full(stages, absent)
        for end, expr, absent in zip(ends, (low, high), (-np.inf, np.inf), strict=True)
    )
    empty = lower > upper
    if low and high and not integer and (lower == upper).any():
        empty |= by_stage(call("sign", high - low), series, stages) < 0
    if empty.any():
        stage = int(np.argmax(empty))
        raise ModelError(
            f"{key}: the domain is empty at t = {stage}: min is {lower[stage]:.17g}, max {upper[stage]:.17g}"
        )
    return (
        _integer_ranges(key, lower, upper) if integer and low and high else Interval(lower, upper, (low, high), integer)
    )


def at_stage(names: Iterable[str], series: Mapping[str, Numbers], stage: int) -> dict[str, Node]:
    return {STAGE.payload: number(stage), **{name: series[name].node(stage) for name in names if name in series}}


def _bound(end: Formula, series: Mapping[str, Numbers], stages: int) -> Floats:
    values = by_stage(end.expr, series, stages)
    if not np.isfinite(values).all():
        raise undefined_error(end, at_stage(end.expr.names, series, int(np.argmin(np.isfinite(values)))))
    return values


def _integer_ranges(key: str, lower: Floats, upper: Floats) -> FiniteSets:
    ends, index = np.unique(lower + 1j * upper, return_inverse=True)
    sizes = ends.imag - ends.real + 1
    limits.require_within(key, "the size of the set", sizes.max(), limits.SET_SIZE)
    limits.require_within(key, "the total size of its distinct sets", sizes.sum(), limits.ALL_SETS_SIZE)
    limits.require_within(key, "the size of its members", max(-lower.min(), upper.max()), 2**53 - 1)
    return FiniteSets([np.arange(end.real, end.imag + 1)[:, None] + 0.0 for end in ends], index)


def as_member(variable: Variable, value: Node, series: Mapping[str, Numbers]) -> Node | None:
    """A constant as a member of the domain at t = 0, which for an angle may be whole turns away; or None."""
    domain = variable.domain
    if isinstance(domain, Circle):
        return value
    if isinstance(domain, FiniteSets):
        members = domain.at(0)[:, 0]
        if variable.angle:
            turns = (members - nearest(modulo(value, 2 * PI))) / (2 * np.pi)
            near = members[np.abs(turns - np.rint(turns)) <= NEAR_ANGLES * (1 + np.abs(turns))]
        else:
            near = members[members == nearest(value)]
        is_same = _are_same_angle if variable.angle else are_equal
        return next((node for one in near if is_same(node := member_node(domain, one), value)), None)
    low, high = (end and substitute([end], at_stage(end.names, series, 0))[0] for end in domain.exact)
    is_inside = all(sign_of(room) >= 0 for room in (value - low if low else ZERO, high - value if high else ZERO))
    return value if is_inside and not (domain.integer and whole_value(value) is None) else None
