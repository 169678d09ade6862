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

    `found[0]` gets the plane's height at the box's `middles`, and the other rows its slopes: those of the middle's cell.
    """
    count = low.shape[0]
    first, last, now = work[0], work[1], work[2]
    for box in range(low.shape[1]):
        cell, is_empty, is_bounded = 0, False, True
        for axis in range(count):
            begin, end, least, most = starts[axis], starts[axis + 1], low[axis, box], high[axis, box]
            place = first[axis]  # neighbouring boxes mostly begin in the same part
            if not (
                begin <= place < end and ends[1, place] >= least and (place == begin or ends[1, place - 1] < least)
            ):
                place, top = begin, end
                while place < top:
                    half = (place + top) >> 1
                    if ends[1, half] < least:
                        place = half + 1
                    else:
                        top = half
            first[axis] = now[axis] = centre = place
            while place < end and ends[0, place] <= most:
                if ends[0, place] <= middles[axis, box]:
                    centre = place
                place += 1
            last[axis] = place - 1
            is_empty |= place == first[axis]
            is_bounded &= most - least < np.inf
            cell = cell * (end - begin) + centre - begin
        lowest = np.inf
        for axis in range(count):
            found[1 + axis, box] = slopes[cell, axis] if is_bounded and not is_empty else 0.0
        while not is_empty:
            cell = 0
            for axis in range(count):
                cell = cell * (starts[axis + 1] - starts[axis]) + now[axis] - starts[axis]
            value = constants[cell]
            for axis in range(count):
                own, tilt, place = slopes[cell, axis], found[1 + axis, box], now[axis]
                if own != 0 or tilt != 0:
                    point = max(ends[0, place], low[axis, box]) if own > tilt else min(ends[1, place], high[axis, box])
                    value += own * (point - ends[2, place]) - (
                        tilt * (point - middles[axis, box]) if tilt != 0 else 0.0
                    )
            lowest = min(lowest, value)
            is_empty = True
            for axis in range(count - 1, -1, -1):
                if now[axis] < last[axis]:
                    now[axis], is_empty = now[axis] + 1, False
                    break
                now[axis] = first[axis]
        found[0, box] = lowest


planes_under = jit(_planes_under, nogil=True, error_model="numpy")
