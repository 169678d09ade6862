"""Enclose what one stage does to boxes of states and controls: its cost, its next states and its constraints.

With the box as middle + radius * d and every |d_i| <= 1, each of them is a w with

    |w - centre - slopes d|  <=  rest.
"""

from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.affine_forms import NOTHING, TINY, AffineForms, Form, least_high, radius_name, side_name
from momentsdp.arithmetic.floats import Values
from momentsdp.arithmetic.intervals import INTERVALS
from momentsdp.arithmetic.kernel import Kernel
from momentsdp.arithmetic.nodes import ZERO, Node, add, needed_nodes, variable
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arithmetic.tightening import Boxes
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.engine.threads import ALONE, Team
from momentsdp.frontend.algebra.affine import collected
from momentsdp.methods.cells import edges
from momentsdp.methods.cells.axes import Axes
from momentsdp.methods.cells.compiling import FAR, HUGE
from momentsdp.methods.cells.layer import TooManyEdges
from momentsdp.problem.members import possible_member
from momentsdp.resources import Clock

CHUNK = 4096
# Plain intervals are tried too where a form's rest is over this share of its slopes, and is more than rounding.
VAGUE, NOISE = 1.0, 1e-9


class MoveBoxes(NamedTuple):
    """The moves that may be allowed, cut where they straddle a jump. The arrays are as in `edges`."""

    move: Ints
    forms: Floats
    reach: Floats
    images: Floats
    cheapest: Floats

    def take(self, index: Ints) -> "MoveBoxes":
        return MoveBoxes(self.move[index], self.forms.take(index, 2), *(field.take(index, 0) for field in self[2:]))

    def scratch(self) -> tuple[Floats, Floats]:
        """Working arrays for one thread in the loops over edges."""
        offsets = self.reach.shape[2]
        return np.empty((1 + len(self.forms), 2 + offsets)), np.empty((2, offsets))


def middles_and_radii(boxes: Floats) -> tuple[Floats, Floats]:
    """Of (boxes, 2, axes): a box that holds each."""
    middle = (boxes[:, 0] + boxes[:, 1]) / 2
    return middle, np.maximum(boxes[:, 1] - middle, middle - boxes[:, 0]) * (1 + 2 * EPSILON)


def _costate_name(later: int, axis: int) -> str:
    return f"costate~{later}~{axis}"


def _change_of_worth(axes: Axes, terminal: bool) -> Node:
    """As (p' - p) x + p' (x' - x), so that plain intervals too see that a short step changes little."""
    terms = []
    for axis in np.flatnonzero(axes.tilted).tolist():
        state, costate = axes.problem.states[axes.states[axis]], variable(_costate_name(0, axis))
        here, later = variable(state.name), ZERO if terminal else variable(_costate_name(1, axis))
        terms += [(later - costate) * here, ZERO if terminal else later * collected([state.next.expr - here])[0]]
    return add(*terms)


class StageImages:
    """At the end there are no controls, and every next state is 0. `lowest` is at most each stage's cost.

    If it `is_tilted`, the cost includes the change in the states' worth, as in tilting.py.
    """

    def __init__(self, axes: Axes, terminal: bool, lowest: Floats, is_tilted: bool = False) -> None:
        problem = axes.problem
        self.axes, self.terminal = axes, terminal
        self.lowest = np.full(len(lowest), -HUGE) if is_tilted else np.clip(lowest, -HUGE, FAR)
        formula, constraints = problem.cost_and_constraints(terminal)
        states = [problem.states[column] for column in axes.states]
        after = [ZERO if terminal else one.next.expr for one in states]
        for axis, period in () if terminal else axes.periods.items():
            after[axis] = period.wrap(after[axis])
        cost = formula.expr + _change_of_worth(axes, terminal) if is_tilted else formula.expr
        margins = [side for one in constraints for side in ([one.expr, -one.expr] if one.equality else [one.expr])]
        inner = needed_nodes([one.next.expr for one in states if one.integrated and not terminal])
        domains = [node.args[0] for node in inner if node.op in ("sqrt", "log")]
        self.boxed = [problem.names[column] for column in (*axes.states[: axes.moving], *axes.sliding)]
        found = AffineForms([cost, *after, *margins, *domains], self.boxed, problem.input_errors())
        rows = [found.forms[node] for node in (cost, *after[: axes.moving])]
        rows += [form for node in margins if (form := found.forms[node]).slopes]
        rows += [jump.margin for jump in found.jumps]
        modes = [found.forms[node] for node in after[axes.moving :]]
        possible = least_high([found.forms[node] for node in (*margins, *domains)])
        self.row_count, self.jump_count = len(rows), len(found.jumps)
        self.kernel = Kernel(
            [
                *(entry for form in rows for entry in self._entries(form)),
                *(entry for form in modes for entry in (form.centre, form.reach)),
                *(jump.doubt for jump in found.jumps),
                possible,
            ]
        )
        self.plain = program_of((cost, *after, *margins))

    def _entries(self, form: Form = NOTHING) -> list[Node]:
        return [form.centre, form.rest + TINY, *(form.slopes.get(name, ZERO) for name in self.boxed)]

    def move_boxes(
        self,
        stage: int,
        boxes: Floats,
        owner: Ints,
        choices: Floats,
        controls: Floats,
        clock: Clock,
        memory: int,
        costates: Floats | None = None,
        team: Team = ALONE,
    ) -> MoveBoxes:
        """For moves from the cells boxes[owner], with (finite controls, moves) and (moves, 2, continuous controls)."""
        sizes, data = list[int](), self.axes.problem.data(stage)
        if costates is not None:
            data |= {_costate_name(*at): costate for at, costate in np.ndenumerate(costates[stage : stage + 2])}

        def enclosed(first: int) -> MoveBoxes:
            clock.check()
            part = slice(first, first + CHUNK)
            with np.errstate(all="ignore"):
                found = self._chunk(stage, data, boxes.take(owner[part], 0), choices[:, part], controls[part])
            sizes.append(sum(field.nbytes for field in found))
            if 2 * sum(sizes) > memory:  # joining them makes a copy
                raise TooManyEdges
            return found._replace(move=found.move + first)

        parts = team.map(enclosed, range(0, len(owner), CHUNK))
        if len(parts) == 1:
            return parts[0]
        return MoveBoxes(
            *(np.concatenate(one, axis) for one, axis in zip(zip(*parts, strict=True), (0, 2, 0, 0, 0), strict=True))
        )

    def _chunk(self, stage: int, data: Values, boxes: Floats, choices: Floats, controls: Floats) -> MoveBoxes:
        axes, names = self.axes, self.axes.problem.names
        moving, count = axes.moving, len(boxes)
        spans = np.concatenate([boxes[:, :, :moving], controls], 2) if controls.size else boxes[:, :, :moving]
        middle, radius = (np.ascontiguousarray(one.T) for one in middles_and_radii(spans))
        fixed = dict(zip((names[one] for one in axes.states[moving:]), boxes[:, 0, moving:].T.copy(), strict=True))
        fixed.update(zip((names[one] for one in axes.switched), np.ascontiguousarray(choices), strict=False))
        inputs = fixed | dict(zip(self.boxed, middle, strict=False))
        inputs.update(zip(map(radius_name, self.boxed), radius, strict=False))
        move, table = self._on_every_side(data, inputs, count)
        cut = self.row_count * (2 + len(self.boxed))
        forms = table[:cut].reshape(self.row_count, -1, len(move))
        modes = table[cut : cut + 2 * (len(axes.states) - moving)].reshape(-1, 2, len(move))
        alive = ~(table[-1] < 0)
        images = np.empty((len(move), 2, len(axes.states)))
        images[:, 0], images[:, 1], cheapest = -HUGE, HUGE, np.full(len(move), self.lowest[stage])
        if len(vague := _vague(forms, moving, alive)):
            bounds = {
                name: (spans[move[vague], 0, j], spans[move[vague], 1, j])
                for j, name in enumerate(self.boxed[: len(middle)])
            }
            for name, values in fixed.items():
                values = values[move[vague]]
                bounds[name] = (
                    (values, values) if name in axes.problem.exact_names else axes.problem.outer(name, values, values)
                )
            self._use_intervals(Boxes(axes.problem.known(data), bounds), vague, forms, images, cheapest, alive)
        for axis, (value, error) in enumerate(modes, moving):
            self._match_modes(stage, axis, value, error, images, alive)
        reach = np.empty((len(move), 2, len(self.boxed)))
        edges.confine(
            forms, moving, reach, images, cheapest, alive, np.empty(forms.shape[:2]), np.empty(reach.shape[1:])
        )
        found = MoveBoxes(move, forms[: 1 + moving], reach, images, cheapest)
        if len(move) == count and alive.all():
            return found._replace(forms=found.forms.copy())
        kept = np.flatnonzero(alive)
        return found.take(kept[np.argsort(move[kept], kind="stable")])

    def _on_every_side(self, data: Values, inputs: dict[str, Floats], count: int) -> tuple[Ints, Floats]:
        """The kernel's outputs, as rows, with a column for each side of each jump that a move straddles."""

        def run(values: dict[str, Floats], sides: Floats) -> Floats:
            found = self.kernel({**data, **values} | {side_name(jump): side for jump, side in enumerate(sides)})
            table = np.empty((len(found), sides.shape[1]))
            for row, value in zip(table, found, strict=True):
                row[:] = value
            return table

        move, sides = np.arange(count), np.zeros((self.jump_count, count))
        table = run(inputs, sides)
        for jump in range(self.jump_count):
            if len(twins := np.flatnonzero(table[jump - self.jump_count - 1] > 0)):
                other = sides.take(twins, 1)
                other[jump] = 1
                more = run({name: values[move[twins]] for name, values in inputs.items()}, other)
                move, sides, table = np.append(move, move[twins]), np.hstack([sides, other]), np.hstack([table, more])
        return move, table

    def _use_intervals(
        self, boxes: Boxes, chosen: Ints, forms: Floats, images: Floats, cheapest: Floats, alive: Flags
    ) -> None:
        """A range replaces each form that is unknown, or that says less."""
        ranges = self.plain.run(INTERVALS, boxes.inputs(self.plain))
        for margin in ranges[1 + len(self.axes.states) :]:
            alive[chosen] &= ~(margin.high < 0)
        part = forms[:, :, chosen]
        unknown = ~(np.abs(part).sum(axis=1) < FAR)
        for row, ends in enumerate(ranges[: 1 + self.axes.moving]):
            low, high = (np.broadcast_to(end, chosen.shape) for end in ends)
            low, high = (
                np.where(low > -FAR, np.minimum(low, FAR), -HUGE),
                np.where(high < FAR, np.maximum(high, -FAR), HUGE),
            )
            if row:
                images[chosen, 0, row - 1], images[chosen, 1, row - 1] = low, high
                middle, radius = middles_and_radii(np.stack([low, high], 1))
                radius, is_better = np.where(radius < FAR, radius, 2 * HUGE), radius < part[row, 1]
            else:
                cheapest[chosen] = np.maximum(cheapest[chosen], low)
                middle, radius, is_better = low, 0 * low, low > part[0, 0] - part[0, 1]
            flat = np.zeros_like(part[row])
            flat[0], flat[1] = middle, radius
            part[row] = np.where(unknown[row] | is_better, flat, part[row])
        margins = slice(1 + self.axes.moving, None)
        part[margins] = np.where(unknown[margins, None], 0.0, part[margins])
        forms[:, :, chosen] = part

    def _match_modes(self, stage: int, axis: int, value: Any, error: Any, images: Floats, alive: Flags) -> None:
        """A next mode that is in doubt stays unbounded."""
        if self.terminal:
            images[:, :, axis] = 0
            return
        state = self.axes.problem.states[self.axes.states[axis]]
        member, is_off, is_alone = possible_member(state, stage + 1, value, error)
        is_known = is_alone & np.isfinite(value)
        alive &= ~is_off
        images[:, 0, axis], images[:, 1, axis] = np.where(is_known, member, -HUGE), np.where(is_known, member, HUGE)


def _vague(forms: Floats, moving: int, alive: Flags) -> Ints:
    sizes = np.abs(forms)
    spread = sizes[:, 2:].sum(axis=1)
    is_vague = ~((spread + sizes[:, 0] + sizes[:, 1]).sum(axis=0) < FAR)
    rows = slice(1 + moving)
    is_vague |= (sizes[rows, 1] > VAGUE * spread[rows] + NOISE * sizes[rows, 0] + 1 / FAR).any(axis=0)
    return np.flatnonzero(is_vague & alive)
