"""The inner loops, compiled by Numba. They allocate nothing, and every bound is rounded to its safe side.

| Array | Shape | Holds |
|---|---|---|
| `boxes` | (cells, 2, states) | lower and upper ends; the d continuous states come first |
| `planes` | (cells, 2 + 2 d) | a, g, m and b of the value max(a + g (x - m), b) |
| `forms` | (1 + d, 2 + D, pieces) | the cost, then each next state: centre, rest, and slopes in D offsets |
| `reach` | (pieces, 2, D) | the offsets, within [-1, 1], that a piece can take |
| `images` | (pieces, 2, states) | a box around its next states |
| `cheapest` | (pieces,) | at most its cost |
| `piece`, `target` | (edges,) | a piece and a cell that its image may meet, sorted by piece |
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from momentsdp.arrays import Flags, Floats, Ints

# Of the sum of the terms' sizes: covers the rounding of a sum of 250 products.
SLACK = 2.0**-45
# Stand-ins for infinity, whose products with 0 are 0. A box with an end past FAR is unbounded.
FAR, HUGE = 1e100, 1e150


_SIGNATURES: dict[Any, tuple[Any, ...]] = {}


def _compiled(arguments: str) -> Callable[[Callable[..., Any]], Any]:
    """Each argument's type is a letter (f: float64, i: int32, l: int64, b: bool), with an array's dimensions."""

    def kind(code: str) -> Any:
        scalar = {"f": numba.float64, "i": numba.int32, "l": numba.int64, "b": numba.boolean}[code[0]]
        return numba.types.Array(scalar, int(code[1]), "C") if code[1:] else scalar

    def decorate(function: Callable[..., Any]) -> Any:
        loop = numba.njit(function, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
        with suppress(RuntimeError):  # no folder that it may write to
            loop.enable_caching()
        _SIGNATURES[loop] = tuple(map(kind, arguments.split()))
        return loop

    return decorate


def preparations() -> list[tuple[Callable[[], None], bool]]:
    """A call for each loop that is not ready, and whether the cache seems to have it. The clock can be read between."""

    def is_cached(loop: Any) -> bool:
        with suppress(OSError, TypeError):
            indexes = Path(loop.stats.cache_path).glob(f"loops.{loop.__name__}-*.nbi")
            return any(index.stat().st_mtime >= Path(__file__).stat().st_mtime for index in indexes)
        return False

    def prepare(loop: Any) -> None:
        with suppress(OSError):  # the loop is ready even if a full disk kept it out of the cache
            loop.compile(_SIGNATURES[loop])

    return [(partial(prepare, loop), is_cached(loop)) for loop in _SIGNATURES if not loop.signatures]


_inner = numba.njit(error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_compiled("f3 l1 i2 f4 i1")
def build_tree(boxes: Floats, depths: Ints, children: Ints, hulls: Floats, stack: Ints) -> int:
    """Node i parts cell i from cell i + 1, and lies above the deeper cuts beside it. A child ~c is the cell c."""
    top, latest = 0, -1
    for node in range(len(boxes)):
        latest = ~node
        while top and (node == len(boxes) - 1 or depths[stack[top - 1]] > depths[node]):
            top -= 1
            done = stack[top]
            children[done, 1] = latest
            for side in range(2):
                child = children[done, side]
                for i in range(boxes.shape[2]):
                    if child < 0:
                        low, high = boxes[~child, 0, i], boxes[~child, 1, i]
                    else:
                        low = min(hulls[child, 0, 0, i], hulls[child, 1, 0, i])
                        high = max(hulls[child, 0, 1, i], hulls[child, 1, 1, i])
                    hulls[done, side, 0, i], hulls[done, side, 1, i] = low, high
            latest = done
        if node < len(boxes) - 1:
            children[node, 0], stack[top] = latest, node
            top += 1
    return latest


@_compiled("l i2 f4 f3 i1 i1 i1")
def find_overlaps(
    root: int, children: Ints, hulls: Floats, images: Floats, piece: Ints, target: Ints, stack: Ints
) -> int:
    """Lists the pairs of an image and a cell that meet. Returns their number, or -1 if there is no room for them."""
    count = 0
    for p in range(len(images)):
        stack[0], top = root, 1
        while top:
            top -= 1
            node = stack[top]
            if node >= 0:
                for side in range(2):
                    meets = True
                    for i in range(images.shape[2]):
                        meets &= (images[p, 0, i] <= hulls[node, side, 1, i]) & (
                            images[p, 1, i] >= hulls[node, side, 0, i]
                        )
                    stack[top] = children[node, side]
                    top += meets
            elif count == len(piece):
                return -1
            else:
                piece[count], target[count] = p, ~node
                count += 1
    return count


@_inner
def _sum_down(first: float, second: float) -> float:
    """What is unknown stays so."""
    return first + second - SLACK * (abs(first) + abs(second)) if min(first, second) > -FAR else -HUGE


@_inner
def _narrow(room: Floats, rows: Floats, row: int, low: float, high: float) -> bool:
    """Shrinks the offsets in `room` to those where the form rows[row] can lie in [low, high]; says if any are left."""
    least, most, size = 0.0, 0.0, abs(rows[row, 0]) + rows[row, 1]
    for j in range(room.shape[1]):
        first, last = rows[row, 2 + j] * room[0, j], rows[row, 2 + j] * room[1, j]
        least, most, size = least + min(first, last), most + max(first, last), size + abs(rows[row, 2 + j])
    below = (high - rows[row, 0]) + rows[row, 1] - least + SLACK * (size + abs(high))
    above = (rows[row, 0] - low) + rows[row, 1] + most + SLACK * (size + abs(low))
    if below < 0 or above < 0:
        return False
    if min(below, above) < most - least:
        for j in range(room.shape[1]):
            slope, first, last = rows[row, 2 + j], room[0, j], room[1, j]
            if slope != 0:
                inverse = 1 / abs(slope)
                room[1, j] = min(last, first + (below if slope > 0 else above) * inverse)
                room[0, j] = max(first, last - (above if slope > 0 else below) * inverse)
    return True


@_inner
def _ends(room: Floats, rows: Floats, row: int) -> tuple[float, float]:
    least, most, size = 0.0, 0.0, abs(rows[row, 0]) + rows[row, 1]
    for j in range(room.shape[1]):
        first, last = rows[row, 2 + j] * room[0, j], rows[row, 2 + j] * room[1, j]
        least, most, size = least + min(first, last), most + max(first, last), size + abs(rows[row, 2 + j])
    blur = rows[row, 1] + SLACK * size
    return rows[row, 0] + least - blur, rows[row, 0] + most + blur


@_inner
def _load(forms: Floats, p: int, rows: Floats) -> None:
    for row in range(forms.shape[0]):
        for j in range(forms.shape[1]):
            rows[row, j] = forms[row, j, p]


@_compiled("f3 l f3 f3 f1 b1 f2 f2")
def confine(
    forms: Floats,
    states: int,
    reach: Floats,
    images: Floats,
    cheapest: Floats,
    alive: Flags,
    rows: Floats,
    room: Floats,
) -> None:
    """The forms after the cost and the `states` are margins. Narrows each piece's reach by them, and its image."""
    for p in range(len(alive)):
        _load(forms, p, rows)
        for j in range(room.shape[1]):
            room[0, j], room[1, j] = -1.0, 1.0
        for row in range(1 + states, len(forms)):
            alive[p] = alive[p] and _narrow(room, rows, row, 0.0, HUGE * HUGE)
        for j in range(room.shape[1]):
            reach[p, 0, j], reach[p, 1, j] = room[0, j], room[1, j]
        cheapest[p] = max(cheapest[p], _ends(room, rows, 0)[0])
        for i in range(states):
            low, high = _ends(room, rows, 1 + i)
            images[p, 0, i], images[p, 1, i] = max(images[p, 0, i], low), min(images[p, 1, i], high)
            alive[p] = alive[p] and images[p, 0, i] <= images[p, 1, i]


@_inner
def _cross(
    p: int, c: int, reach: Floats, images: Floats, boxes: Floats, planes: Floats, rows: Floats, room: Floats
) -> bool:
    """Whether the piece p, loaded in `rows`, may lead into the cell c. If so, `room` gets the offsets that can, and
    the last row a form of the cost plus g (x' - m) for that cell, whose lower side holds on them.
    """
    states, last = len(rows) - 2, len(rows) - 1
    for i in range(boxes.shape[2]):
        if images[p, 0, i] > boxes[c, 1, i] or images[p, 1, i] < boxes[c, 0, i]:
            return False
    for j in range(room.shape[1]):
        room[0, j], room[1, j], rows[last, 2 + j] = reach[p, 0, j], reach[p, 1, j], rows[0, 2 + j]
    centre, rest, size = rows[0, 0], rows[0, 1], abs(rows[0, 0])
    for j in range(room.shape[1]):
        size += abs(rows[0, 2 + j])
    for i in range(states):
        low, high = max(images[p, 0, i], boxes[c, 0, i]), min(images[p, 1, i], boxes[c, 1, i])
        if (low > images[p, 0, i] or high < images[p, 1, i]) and not _narrow(room, rows, 1 + i, low, high):
            return False
        slope, anchor = planes[c, 1 + i], planes[c, 1 + states + i]
        if rows[1 + i, 1] > boxes[c, 1, i] - boxes[c, 0, i]:  # the cell's own ends say more than the form
            term = slope * ((low if slope > 0 else high) - anchor)
        else:
            term = slope * (rows[1 + i, 0] - anchor)
            rest += abs(slope) * rows[1 + i, 1]
            for j in range(room.shape[1]):
                rows[last, 2 + j] += slope * rows[1 + i, 2 + j]
                size += abs(slope * rows[1 + i, 2 + j])
        centre, size = centre + term, size + abs(term)
    rows[last, 0], rows[last, 1] = centre, rest + SLACK * (size + rest)
    return True


@_compiled("f3 f3 f3 f1 i1 f2 i1 i1 i1 f3 f2 f f3 f2 i1 i1 f2 f2")
def push_forward(
    forms: Floats,
    reach: Floats,
    images: Floats,
    cheapest: Floats,
    owner: Ints,
    spent: Floats,
    piece: Ints,
    first: Ints,
    after: Ints,
    boxes: Floats,
    planes: Floats,
    ceiling: float,
    hulls: Floats,
    offsets: Floats,
    kept_piece: Ints,
    kept_target: Ints,
    rows: Floats,
    room: Floats,
) -> tuple[int, float]:
    """Follows each edge's piece into the cells from `first` up to `after`, and lists those that stay under the ceiling.

    A row of `spent` has a constant, slopes and a floor: two bounds on the cost so far in a piece's owner. In a cell
    reached, with offsets F and W, that cost is at least F - g (x - m) and W, and the state is in its hull.
    Returns the number of edges, or -1 if there is no room for them; and the least score of those left out because
    they lead to unbounded states.
    """
    states, last = len(rows) - 2, len(rows) - 1
    count, loaded, lost, flat = 0, -1, np.inf, 0.0
    for edge in range(len(piece)):
        p = piece[edge]
        if p != loaded:
            _load(forms, p, rows)
            loaded, flat = p, _sum_down(spent[owner[p], 1 + states], cheapest[p])
        for c in range(first[edge], after[edge]):
            if _sum_down(flat, planes[c, 1 + 2 * states]) > ceiling:
                continue
            if not _cross(p, c, reach, images, boxes, planes, rows, room):
                continue
            offset = _sum_down(spent[owner[p], 1 + states], _ends(room, rows, last)[0])
            size = abs(rows[last, 0])
            for i in range(states):
                size += abs(rows[last, 2 + i])
                rows[last, 2 + i] += spent[owner[p], 1 + i]
            rows[last, 0] += spent[owner[p], 0]
            rows[last, 1] += SLACK * size
            offset = max(offset, _ends(room, rows, last)[0])
            allowed = min(ceiling - planes[c, 0] + SLACK * (abs(ceiling) + abs(planes[c, 0])), HUGE * HUGE)
            if min(offset, planes[c, 0]) < -FAR:
                allowed = HUGE * HUGE
            if offset > allowed or not _narrow(room, rows, last, -HUGE * HUGE, allowed):
                continue
            is_bounded = True
            for i in range(boxes.shape[2]):
                is_bounded &= max(images[p, 0, i], boxes[c, 0, i]) > -FAR and min(images[p, 1, i], boxes[c, 1, i]) < FAR
            if not is_bounded:
                lost = min(lost, max(_sum_down(offset, planes[c, 0]), _sum_down(flat, planes[c, 1 + 2 * states])))
                continue
            if count == len(kept_piece):
                return -1, lost
            kept_piece[count], kept_target[count] = p, c
            offsets[c, 0], offsets[c, 1] = min(offsets[c, 0], offset), min(offsets[c, 1], flat)
            count += 1
            for i in range(boxes.shape[2]):
                low, high = _ends(room, rows, 1 + i) if i < states else (-HUGE, HUGE)
                least, most = max(images[p, 0, i], boxes[c, 0, i]), min(images[p, 1, i], boxes[c, 1, i])
                hulls[c, 0, i] = min(hulls[c, 0, i], min(max(low, least), most))
                hulls[c, 1, i] = max(hulls[c, 1, i], max(min(high, most), least))
    return count, lost


@_compiled("f3 f3 f3 f1 l1 i1 i1 f3 f2 f2 f2 f2 f3")
def pull_back(
    forms: Floats,
    reach: Floats,
    images: Floats,
    cheapest: Floats,
    starts: Ints,
    piece: Ints,
    target: Ints,
    boxes: Floats,
    planes: Floats,
    values: Floats,
    rows: Floats,
    room: Floats,
    sheets: Floats,
) -> None:
    """For each cell, whose edges begin at `starts`, finds a constant, slopes and a floor that lie under theirs.

    The slopes are those of the chords of their minimum through the middle of the cell.
    """
    states, last = len(rows) - 2, len(rows) - 1
    for cell in range(len(values)):
        count, loaded, floor = 0, -1, np.inf
        for edge in range(starts[cell], starts[cell + 1]):
            p, c = piece[edge], target[edge]
            if planes[c, 0] == np.inf:
                continue
            if p != loaded:
                _load(forms, p, rows)
                loaded = p
            if _cross(p, c, reach, images, boxes, planes, rows, room):
                (low, high), (least, most) = _ends(room, rows, last), _ends(room, rows, 0)
                plane, flat = planes[c, 0], planes[c, 1 + 2 * states]
                floor = min(floor, max(_sum_down(low, plane), _sum_down(max(least, cheapest[p]), flat)))
                is_flat = (least + most) / 2 - rows[0, 1] + flat > (low + high) / 2 - rows[last, 1] + plane
                row, ahead = (0, flat) if is_flat else (last, plane)
                level, size = rows[row, 0] - rows[row, 1], abs(rows[row, 0]) + rows[row, 1] + abs(ahead)
                for j in range(room.shape[1]):
                    slope = rows[row, 2 + j]
                    size += abs(slope)
                    if j < states:
                        sheets[count, 1, j], sheets[count, 2, j], sheets[count, 3, j] = slope, room[0, j], room[1, j]
                    else:
                        level += min(slope * room[0, j], slope * room[1, j])
                sheets[count, 0, 0] = level + ahead - 2 * SLACK * size
                count += 1
        size = 0.0
        for j in range(states):
            left, right, steepest, flattest = np.inf, np.inf, 0.0, 0.0
            for k in range(count):
                level, slope = sheets[k, 0, 0], sheets[k, 1, j]
                if level - slope < left:
                    left, steepest = level - slope, slope
                if level + slope < right:
                    right, flattest = level + slope, slope
            values[cell, 1 + j] = min(max((right - left) / 2, flattest), steepest) if count else 0.0
            size += abs(values[cell, 1 + j])
        lowest = np.inf
        for k in range(count):
            level = sheets[k, 0, 0]
            for j in range(states):
                excess = sheets[k, 1, j] - values[cell, 1 + j]
                level += min(excess * sheets[k, 2, j], excess * sheets[k, 3, j])
            lowest = min(lowest, level)
        values[cell, 0], values[cell, 1 + states] = lowest - 2 * SLACK * size, floor


@_compiled("f3 i1 i1 f3 f2 f1")
def least_values(images: Floats, piece: Ints, target: Ints, boxes: Floats, planes: Floats, least: Floats) -> None:
    """Lowers `least` to the lowest value of each image in each cell that it meets."""
    states = planes.shape[1] // 2 - 1
    for edge in range(len(piece)):
        p, c = piece[edge], target[edge]
        value, size, meets = planes[c, 0], abs(planes[c, 0]), True
        for i in range(boxes.shape[2]):
            low, high = max(images[p, 0, i], boxes[c, 0, i]), min(images[p, 1, i], boxes[c, 1, i])
            meets &= low <= high
            if i < states:
                term = planes[c, 1 + i] * ((low if planes[c, 1 + i] > 0 else high) - planes[c, 1 + states + i])
                value, size = value + term, size + abs(term)
        if meets:
            least[p] = min(least[p], max(value - SLACK * size, planes[c, 1 + 2 * states]))
