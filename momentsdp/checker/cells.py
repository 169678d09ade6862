"""Dynamic programming on boxes, called cells. With points for boxes it is a sweep.

Every plan that costs less than the cutoff has its state x_t in a cell of stage t, for which

    cost before t   >=  max(before - tilt x, spent),          cost from t on  >=  max(value + slope x, floor).

A layer begins with the cells of the one before it, its parents. Forward, it encloses each move, drops what the two
lines price above the cutoff, and cuts the rest into new cells. Backward, it takes any slopes, and works out the values.
Whatever cannot be followed lowers the cutoff to what it is known to cost.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import Any, NamedTuple, Protocol

from flint import arb, arb_poly, fmpq

from .certificate import MOST_MOVES, leaves, require
from .forms import Form, compiled, forms_of
from .formulas import flat
from .horizon import Horizon, Ranges
from .model import Stage, Variable
from .nodes import Node, const, has_value, walk
from .ranges import EVERYTHING, INFINITY, NIL, UNIT, Range, add, around, down, meet, times, up

Box = tuple[Range, ...]
# The values of the finite controls, and a box of the continuous ones.
Choice = tuple[tuple[Node, ...], Box]
MOST_LISTED = 2**21


@dataclass(eq=False, slots=True)
class Cell:
    """It has one value of each listed state, its `key`. `score` is at most the cost of each plan through it."""

    name: str
    key: tuple[Node, ...]
    box: Box
    choices: list[Choice]
    slope: Sequence[Any]
    value: Any
    floor: Any
    score: Any
    before: Any = NIL
    spent: Any = NIL
    moves: list["Move"] = field(default_factory=list)


class Move(NamedTuple):
    choice: Choice
    cost: Form
    following: list[Form]
    targets: list[Cell]


class Arrival(NamedTuple):
    """What a move brings into a parent."""

    box: Box
    before: Any
    spent: Any
    score: Any
    targets: list[Cell]


class Hints(Protocol):
    """What the checker is told about one stage of a layer. Any answers will do."""

    def cuts(self, arrivals: dict[Cell, list[Arrival]]) -> dict[str, list[Any]]: ...
    def widths(self) -> list[float]: ...
    def slope(self, number: int, cell: Cell, minorants: list[Form]) -> Sequence[float]: ...


class Written(NamedTuple):
    stage: dict[str, Any]

    def cuts(self, arrivals: dict[Cell, list[Arrival]]) -> dict[str, list[Any]]:
        return self.stage.get("cuts", {})

    def widths(self) -> list[float]:
        return self.stage.get("widths", [])

    def slope(self, number: int, cell: Cell, minorants: list[Form]) -> Sequence[float]:
        slopes = self.stage.get("slopes", [])
        return slopes[number] if number < len(slopes) else [0.0] * len(cell.box)


def _tilted(form: Form, slope: Sequence[Any], states: Sequence[Form]) -> Form:
    for factor, state in zip(slope, states, strict=False):
        form = form + state * factor
    return form


def _walled(form: Form, move: Move, box: Box) -> Form:
    """At most the form, where the move ends in the box: a wall's multiplier takes the place of a control's slope."""
    for control in range(1 + len(box), 1 + len(box) + len(move.choice[1])):
        options = [form]
        for state, (low, high) in zip(move.following, box, strict=True):
            if (price := (-form[control] / state[control]).mid()).is_finite():
                options.append(form + (state - (high if price > 0 else low)) * price)
        form = max(options, key=lambda one: down(one(UNIT)))
    return form


def _narrowed(box: Box, margins: list[Form], first: int) -> Box:
    """The part of the controls' box in which each margin can be at least 0. Their slopes begin at `first`."""
    ends = list(box)
    for margin, (at, (low, high)) in product(margins, enumerate(box)):
        slope = margin[first + at]
        others = sum((abs(one) for k, one in enumerate(margin.coeffs()) if k not in (0, first + at)), margin[0])
        if (edge := (low + high) / 2 - (high - low) / 2 * others / slope).is_finite():
            ends[at] = meet(ends[at], (down(edge), INFINITY) if slope > 0 else (-INFINITY, up(edge)))
    return tuple(ends)


def _search_tree(cells: list[Cell]) -> Any:
    """A cell; or an axis, how far the lower half reaches on it, where the upper half begins, and the two."""
    if len(cells) == 1:
        return cells[0]
    spreads = [max(ends) - min(ends) for ends in zip(*([low for low, _ in one.box] for one in cells), strict=True)]
    widths = [sum(ends, NIL) for ends in zip(*([b - a for a, b in one.box] for one in cells), strict=True)]
    axis = max(range(len(spreads)), key=lambda at: float(spreads[at]) / (float(widths[at]) + 1e-300))
    cells = sorted(cells, key=lambda one: one.box[axis][0])
    lower, upper = cells[: len(cells) // 2], cells[len(cells) // 2 :]
    return axis, max(one.box[axis][1] for one in lower), upper[0].box[axis][0], _search_tree(lower), _search_tree(upper)


class Cells:
    def __init__(self, horizon: Horizon, ranges: Ranges, listed: list[str], cutoff: Any) -> None:
        self.model, self.meter, self.cutoff, self.lowest = horizon.model, horizon.meter, cutoff, -INFINITY
        states, controls = self.model.states, self.model.controls
        require(set(listed) <= {one.name for one in states}, "reference", "listed", "it names no state of the model")
        self.listed = [one for one in states if one.name in listed or (one.angle and one.sets)]
        self.axes = [one for one in states if one not in self.listed]
        self._places = [{member: f"#{at}" for at, member in enumerate(flat(one.sets))} for one in self.listed]
        self.finite, self.continuous = (
            [c for c in controls if bool(c.sets or c.integer) == kind] for kind in (True, False)
        )
        self.ranges = [
            dict(zip(states + controls, map(ranges.__getitem__, row), strict=False)) for row in horizon.columns
        ]
        self.least = [ranges[one][0] for one in horizon.costs]
        self.rests = [NIL]
        for least in reversed(self.least):
            self.rests.append(down(self.rests[-1] + least))
        self.rests.reverse()
        # By stage and key, the parents. Before the first layer there is one for each key, as wide as the ranges.
        self.parents: list[dict[str, Any]] = [{} for _ in self.least]
        self.is_first = True
        self._programs: dict[Any, Any] = {}
        self._choices: dict[int, list[Choice] | None] = {}

    def _name(self, key: tuple[Node, ...]) -> str:
        pairs = zip(key, self._places, strict=False)
        return " ".join(places[one] if one.exact is None else str(one.value) for one, places in pairs)

    def _values(self, one: Variable, t: int, value: Node | None, span: Range) -> list[Node] | None:
        """What a listed variable may be, if its value is this, or is in this span. None if that cannot be listed."""
        low, high = meet(self.ranges[t][one], EVERYTHING if one.angle else span)
        if one.sets:
            found = [m for m in one.members(t) if one.may_be(m, value.value)] if value else one.members(t)
            return [m for m in found if not (m.value < low or m.value > high)]
        if low > high or (value and value.exact is not None):
            return [value] if value and low <= high and not (one.integer and value.exact.q > 1) else []
        if one.integer and high - low < MOST_LISTED:
            self.meter.count(20 * int(float(high - low)))
            return [const(fmpq(at)) for at in range(int(low.fmpq().ceil()), int(high.fmpq().floor()) + 1)]
        return None

    def _all_choices(self, t: int) -> list[Choice] | None:
        if t not in self._choices:
            is_end = t == self.model.horizon
            values: Any = [self._values(one, t, None, EVERYTHING) for one in self.finite * (not is_end)]
            box = tuple(self.ranges[t][one] for one in self.continuous * (not is_end))
            can_list = None not in values and prod(map(len, values)) <= MOST_LISTED
            self._choices[t] = [(one, box) for one in product(*values)] if can_list else None
        return self._choices[t]

    def _parents(self, t: int, key: tuple[Node, ...], box: Box) -> Iterator[tuple[Cell, Box]]:
        """Those that the box meets, each with the part that lies in it."""
        if (name := self._name(key)) not in self.parents[t] and self.is_first:
            whole, rest, choices = tuple(self.ranges[t][one] for one in self.axes), self.rests[t], self._all_choices(t)
            self.parents[t][name] = Cell(name, key, whole, choices or [], [NIL] * len(whole), rest, rest, self.rests[0])
            self.cutoff = min(self.cutoff, self.rests[0]) if choices is None else self.cutoff
        stack = [self.parents[t][name]] if name in self.parents[t] else []
        while stack:
            if type(found := stack.pop()) is not Cell:
                axis, reach, start, lower, upper = found
                stack += [upper] * (box[axis][1] >= start) + [lower] * (box[axis][0] <= reach)
                continue
            common = tuple(map(meet, box, found.box))
            if all(low <= high for low, high in common):
                yield found, common

    def _program(
        self, t: int, key: tuple[Node, ...], values: tuple[Node, ...]
    ) -> tuple[Stage, Callable[..., Any], int]:
        label = t, self._name(key), values
        if (found := self._programs.get(label)) is None:
            given = {one.node: value for one, value in zip(self.listed + self.finite, key + values, strict=False)}
            stage = self.model.stages[t == self.model.horizon].at(self.model.data(t) | given)
            inputs = [one.node for one in self.axes + self.continuous * (t < self.model.horizon)]
            found = stage, compiled(stage.roots, inputs), len(walk(stage.roots))
            self._programs |= {label: found} if inputs else {}
            self.meter.count(1000)
        return found

    def _arrive(
        self, t: int, source: Cell, move: Move, values: list[Any], forms: list[Form], paid: Form, spent: Any, into: Any
    ) -> None:
        """`values` are the states at t as nodes, and `paid` is at most the cost before it."""
        following = dict(zip(self.model.states, zip(values, forms, strict=True), strict=True))
        keys: Any = [
            self._values(one, t, value if value and has_value(value) else None, around(form(UNIT)))
            for one in self.listed
            for value, form in [following[one]]
        ]
        if None in keys or prod(map(len, keys)) > MOST_LISTED:
            self.cutoff = min(self.cutoff, max(source.score, down(spent + self.rests[t])))
            return
        move.following.extend(following[one][1] for one in self.axes)
        box = tuple(around(one(UNIT)) for one in move.following)
        for key in product(*keys):
            for parent, common in self._parents(t, key, box):
                self.meter.count(100)
                before = down(_walled(_tilted(paid, parent.slope, move.following), move, parent.box)(UNIT))
                if self.is_first or before == -INFINITY:
                    before = add(
                        (spent, INFINITY), *(times((a, a), b) for a, b in zip(parent.slope, common, strict=True))
                    )[0]
                score = max(source.score, parent.score, down(before + parent.value), down(spent + parent.floor))
                if score < self.cutoff:
                    into.setdefault(parent, []).append(Arrival(common, before, spent, score, move.targets))

    def _cut(self, arrivals: dict[Cell, list[Arrival]], cuts: dict[str, list[Any]]) -> list[tuple[int, Cell]]:
        def halves(group: list[Arrival], axis: int, at: float) -> tuple[Any, Any]:
            require(0 <= axis < len(self.axes), "reference", self.meter.place, f"there is no axis {axis}")
            self.meter.count(10 * len(group))
            point, lower, upper = arb(at), list[Arrival](), list[Arrival]()
            for one in group:
                low, high = one.box[axis]
                if high <= point or low >= point:
                    (lower if high <= point else upper).append(one)
                else:
                    for side, part in ((lower, (low, point)), (upper, (point, high))):
                        side.append(Arrival((*one.box[:axis], part, *one.box[axis + 1 :]), *one[1:]))
            return lower, upper

        by_name, cells, number = {parent.name: parent for parent in arrivals}, [], 0
        for name, splits in cuts.items():
            parent = by_name.pop(name, None)
            for group in leaves(
                splits, arrivals[parent] if parent else [], halves, f"{self.meter.place}, cuts of {name!r}"
            ):
                if parent and group:
                    boxes, befores, spents, scores, sources = zip(*group, strict=True)
                    box = tuple((min(a for a, _ in ends), max(b for _, b in ends)) for ends in zip(*boxes, strict=True))
                    cell = Cell(
                        str(number),
                        parent.key,
                        box,
                        parent.choices,
                        parent.slope,
                        parent.value,
                        parent.floor,
                        min(scores),
                        min(befores),
                        min(spents),
                    )
                    cells.append((number, cell))
                    for targets in sources:
                        targets.append(cell)
                number += 1
        self.cutoff = min([self.cutoff, *(one.score for parent in by_name.values() for one in arrivals[parent])])
        return cells

    def _halved(self, choices: list[Choice], widths: list[float]) -> list[Choice]:
        require(len(widths) <= len(self.continuous), "reference", self.meter.place, "there are too many widths")
        for axis, width in enumerate(widths):
            pending, choices = choices[::-1], []
            while pending:
                values, box = choice = pending.pop()
                low, high = box[axis] if box else (NIL, NIL)
                if high - low > width and low < (middle := ((low + high) / 2).mid()) < high:
                    require(
                        high - low < width * (MOST_MOVES - len(choices)),
                        "work",
                        self.meter.place,
                        "a cell has too many moves",
                    )
                    pending += [
                        (values, (*box[:axis], part, *box[axis + 1 :])) for part in ((middle, high), (low, middle))
                    ]
                else:
                    choices.append(choice)
        return choices

    def _leave(self, t: int, cell: Cell, widths: list[float], into: dict[Cell, list[Arrival]], end: Cell) -> None:
        is_end = t == self.model.horizon
        for choice in self._halved(cell.choices, widths):
            stage, run, size = self._program(t, cell.key, choice[0])
            self.meter.count(100 + 5 * size)
            inputs = forms_of(cell.box + choice[1])
            cost, *rest = run(inputs)
            rules = list(zip(stage.margins, rest, self.model.constraints[is_end], strict=False))
            margins = (
                (node.exact if node.exact is not None else form(UNIT), one.is_equality) for node, form, one in rules
            )
            if any(margin < 0 or (is_equality and margin > 0) for margin, is_equality in margins):
                continue
            if choice[1]:
                sides = [side for _, form, one in rules for side in (form, -form)[: 1 + one.is_equality]]
                box = _narrowed(choice[1], [one for one in sides if not one(UNIT) >= 0], 1 + len(cell.box))
                if any(low > high for low, high in box):
                    continue
                if any(2 * (b - a) < d - c for (a, b), (c, d) in zip(box, choice[1], strict=True)):
                    choice = choice[0], box
                    cost, *rest = run(forms_of(cell.box + box))
            paid = _tilted(cost + cell.before, [-one for one in cell.slope], inputs)
            spent = max(down(paid(UNIT)), down(cell.spent + max(down(cost(UNIT)), self.least[t])))
            move = Move(choice, cost, [], [end] * (is_end and spent < self.cutoff))
            if not is_end:
                self._arrive(t + 1, cell, move, stage.following, rest[len(stage.margins) :], paid, spent, into)
            cell.moves.append(move)

    def _settle(self, t: int, number: int, cell: Cell, hints: Hints) -> None:
        """Find the cell's value and floor from those of the next stage. With no move left, its score is infinite."""
        states = forms_of(cell.box)
        so_far = _tilted(arb_poly([cell.before]), [-one for one in cell.slope], states)
        choices, minorants, floors, scores = [], [], [INFINITY], [INFINITY]
        for move in cell.moves:
            least, count = max(down(move.cost(UNIT)), self.least[t]), len(scores)
            for target in (one for one in move.targets if one.score < self.cutoff):
                to_go = _tilted(move.cost + target.value, target.slope, move.following)
                to_go = _walled(to_go, move, target.box)
                floor = max(down(to_go(UNIT)), down(least + target.floor))
                score = max(down((so_far + to_go)(UNIT)), down(cell.spent + floor), target.score)
                if score < self.cutoff:
                    minorants.append(to_go if to_go(UNIT).is_finite() else arb_poly([floor]))
                    floors.append(floor)
                    scores.append(score)
            choices += [move.choice] * (len(scores) > count)
        cell.choices, cell.moves, cell.floor, cell.score = (
            choices,
            [],
            max(cell.floor, min(floors)),
            max(cell.score, min(scores)),
        )
        if cell.score < self.cutoff:
            cell.slope = list(map(arb, hints.slope(number, cell, minorants)))
            require(len(cell.slope) == len(states), "reference", self.meter.place, f"slope {number} does not fit")
            plane = _tilted(arb_poly([]), cell.slope, states)
            values = (
                max(down((one - plane)(UNIT)), down(floor - up(plane(UNIT))))
                for one, floor in zip(minorants, floors[1:], strict=True)
            )
            cell.value = min(values)

    def layer(self, hints: Sequence[Hints], place: str) -> Any:
        """Returns the bound so far."""
        require(len(hints) == self.model.horizon + 1, "reference", place, "it needs an entry for each t = 0..N")
        end, nothing = Cell("", (), (), [], [], NIL, NIL, -INFINITY), arb_poly([])
        starts = [one.initial for one in self.model.states]
        forms = [arb_poly([arb(one.value) if one else arb.nan()]) for one in starts]
        arrivals: dict[Cell, list[Arrival]] = {}
        self._arrive(0, end, Move(((), ()), nothing, [], []), starts, forms, nothing, NIL, arrivals)
        stages, moves = [], 0
        for t, told in enumerate(hints):
            self.meter.at(f"{place}[{t}]")
            stages.append(self._cut(arrivals, told.cuts(arrivals)))
            arrivals, widths = {}, told.widths()
            for _, cell in stages[t]:
                self._leave(t, cell, widths, arrivals, end)
                require((moves := moves + len(cell.moves)) <= MOST_MOVES, "work", place, "it has too many moves")
        for t in reversed(range(len(hints))):
            self.meter.at(f"{place}[{t}]")
            by_key: dict[str, list[Cell]] = {}
            for number, cell in stages.pop():
                self._settle(t, number, cell, hints[t])
                if cell.score < self.cutoff:
                    by_key.setdefault(self._name(cell.key), []).append(cell)
            self.parents[t] = {name: _search_tree(cells) for name, cells in by_key.items()}
            self.lowest = max(self.lowest, min((c.score for cells in by_key.values() for c in cells), default=INFINITY))
        self.is_first = False
        return min(self.lowest, self.cutoff)
