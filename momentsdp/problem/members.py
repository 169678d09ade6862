"""Match values to the members of a finite variable's set."""

from typing import Any

import numpy as np

from momentsdp.arrays import Flags, Floats, Ints, group_by
from momentsdp.frontend.model.statement import FiniteSets, Variable

# Without an error bound, a value is a member if it is this close, as a share of the distance to the next member.
MEMBER_TOLERANCE = 1e-9
ANGLE_ROUNDING = 1e-15


def wrap_angle(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def nearest_members(members: Floats, values: Any, angle: bool) -> tuple[Ints, Floats, float]:
    """For each value, the nearest of the sorted members' index and distance; and their least spacing."""
    line, order = members, None
    if angle:
        order = np.argsort(wrap_angle(members))
        circle = wrap_angle(members)[order]
        line = np.concatenate([circle[-1:] - 2 * np.pi, circle, circle[:1] + 2 * np.pi])
        order = np.concatenate([order[-1:], order, order[:1]])
        values = wrap_angle(values)
    gaps = np.diff(line)
    above = np.searchsorted(line, values).clip(min(1, len(gaps)), len(gaps))
    index = above - (np.abs(values - line[above - 1]) < np.abs(values - line[above]))
    return (index if order is None else order[index]), np.abs(values - line[index]), gaps.min(initial=np.inf)


def members_at(state: Variable, stage: int) -> Floats:
    assert isinstance(state.domain, FiniteSets)
    return state.domain.at(stage)[:, 0]


def settle_on_set(state: Variable, stage: Any, value: Any) -> tuple[Floats, Flags]:
    """The nearest member of a finite state's set, and whether the value looks like that member."""
    domain = state.domain
    assert isinstance(domain, FiniteSets)
    if len(domain.sets) == 1 or np.ndim(stage) == 0:
        members = members_at(state, stage if isinstance(stage, int) else int(np.min(stage)))
        if not state.angle and (is_member := members.take(members.searchsorted(value), mode="clip") == value).all():
            return value + 0.0, is_member
        index, distance, spacing = nearest_members(members, value, state.angle)
        spacing = spacing if len(members) > 1 else min(abs(members[0]), 1.0) or 1.0
        return members[index], distance <= MEMBER_TOLERANCE * spacing + 4 * np.spacing(np.abs(members[index]))
    stages, value = np.broadcast_arrays(stage, value)
    member, matched = np.empty(value.size), np.empty(value.size, bool)
    for chosen in group_by(domain.index[stages.ravel()]):
        member[chosen], matched[chosen] = settle_on_set(state, stages.flat[chosen[0]], value.ravel()[chosen])
    return member.reshape(value.shape), matched.reshape(value.shape)


def member_blurs(state: Variable, members: Floats) -> Floats:
    """How far each float may be from the member that it stands for."""
    assert isinstance(state.domain, FiniteSets)
    is_rounded = (members % 1 != 0) | (np.abs(members) >= 2**53)
    if written := state.domain.written:
        is_rounded = is_rounded | np.isin(members, list(written))
    return np.spacing(np.abs(members)) * is_rounded


def possible_member(state: Variable, stage: int, value: Any, error: Any) -> tuple[Floats, Flags, Flags]:
    """The nearest member; whether the exact value is surely no member; and whether it can be no other."""
    members = members_at(state, stage)
    index, distance, spacing = nearest_members(members, value, state.angle)
    if state.angle:
        reach = error + (4 * np.spacing(np.abs(members).max()) + ANGLE_ROUNDING * (np.abs(value) + 4))
    else:
        reach = error + member_blurs(state, members)[index]
    return members[index], distance > reach, 2 * reach < spacing


def members_within(state: Variable, stage: int, low: Any, high: Any) -> tuple[Ints, Ints]:
    """The first and last index of the members that may lie in a range; the first is greater if none does.

    For an angle that is one member or none, unless the range is wide enough to reach two, which gives them all.
    """
    members = members_at(state, stage)
    if not state.angle:
        return np.searchsorted(members, low), np.searchsorted(members, high, "right") - 1
    with np.errstate(invalid="ignore"):
        member, is_off, is_alone = possible_member(state, stage, (low + high) / 2, (high - low) * 0.5001)
    index = np.searchsorted(members, member)
    return np.where(is_alone, index, 0), np.where(is_alone, index - is_off, len(members) - 1)
