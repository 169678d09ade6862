"""Match floats to the members of a set."""

import numpy as np

from momentsdp.arrays import Flags, Floats, Ints

SAME_MEMBER = 1e-14
# A value is a member if it is this close, as a share of the distance to the neighbouring member.
MEMBER_TOLERANCE = 1e-9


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
