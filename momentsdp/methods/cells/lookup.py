"""The compiled loop of the recursion under chance: a plane that lies under V on all of a box."""

import numpy as np

from momentsdp.arrays import Floats, Ints
from momentsdp.backends.jit import jit


def _planes_under(
    low: Floats,
    high: Floats,
    starts: Ints,
    ends: Floats,
    constants: Floats,
    slopes: Floats,
    middles: Floats,
    found: Floats,
    work: Ints,
) -> None:
    """For boxes as (states, boxes). V is constant + slopes (x - middle) on each cell, whose axes lie in `ends`.

    `found[0]` gets the plane's height at the box's `middles`, and the other rows its slopes, from the cell there.
    """
    count = low.shape[0]
    first, last, now, strides, active = work[0], work[1], work[2], work[3], work[4]
    for axis in range(count - 1, -1, -1):
        strides[axis] = 1 if axis == count - 1 else strides[axis + 1] * (starts[axis + 2] - starts[axis + 1])
    for box in range(low.shape[1]):
        cell, central, used, is_empty, is_bounded = 0, 0, 0, False, True
        for axis in range(count):
            begin, end, least, most = starts[axis], starts[axis + 1], low[axis, box], high[axis, box]
            place = max(first[axis], begin)  # neighbouring boxes begin in the same part, or near it
            while place < end and ends[1, place] < least:
                place += 1
            while place > begin and ends[1, place - 1] >= least:
                place -= 1
            first[axis] = now[axis] = centre = place
            while place < end and ends[0, place] <= most:
                if ends[0, place] <= middles[axis, box]:
                    centre = place
                place += 1
            last[axis] = place - 1
            is_empty |= place == first[axis]
            is_bounded &= most - least < np.inf
            cell, central = cell + (first[axis] - begin) * strides[axis], central + (centre - begin) * strides[axis]
            if not is_empty and ends[0, first[axis]] < ends[1, last[axis]]:
                active[used], used = axis, used + 1
        for axis in range(count):
            found[1 + axis, box] = slopes[central, axis] if is_bounded and not is_empty else 0.0
        lowest = np.inf
        while not is_empty:
            value = constants[cell]
            for at in range(used):
                axis = active[at]
                own, tilt, place = slopes[cell, axis], found[1 + axis, box], now[axis]
                point = max(ends[0, place], low[axis, box]) if own > tilt else min(ends[1, place], high[axis, box])
                if own != 0:
                    value += own * (point - ends[2, place])
                if tilt != 0:
                    value -= tilt * (point - middles[axis, box])
            lowest, is_empty = min(lowest, value), True
            for at in range(used - 1, -1, -1):
                axis = active[at]
                if now[axis] < last[axis]:
                    now[axis], cell, is_empty = now[axis] + 1, cell + strides[axis], False
                    break
                now[axis], cell = first[axis], cell - (now[axis] - first[axis]) * strides[axis]
        found[0, box] = lowest


planes_under = jit(_planes_under, nogil=True, error_model="numpy", _nrt=False)
