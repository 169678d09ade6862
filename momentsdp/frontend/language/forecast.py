"""The work that writing out an expression takes, found without doing it, so that too much is refused at once.

It errs on the low side: what is not known counts as nothing, and the workshop's own count has the last word.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from math import prod
from random import Random
from typing import Any, NamedTuple

import numpy as np

from momentsdp.frontend.language.broadcasting import NODE_COST
from momentsdp.frontend.language.elaboration import BY_ELEMENT, FOLDS, Elaborator, Loops
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.syntax import LOOPS, Syntax, clauses_in, names_in

# A loop whose rounds differ is judged by a sample of them, less the dearest few and a margin.
SAMPLE, DEAREST, MARGIN = 32, 2, 0.9
MOST_ROUNDS = 5000
Shape = tuple[int, ...]


class Work(NamedTuple):
    """In steps of the workshop. The shape is None if unknown. Arithmetic on Python's ints makes no node."""

    steps: int
    shape: Shape | None
    may_be_int: bool = False


class Forecast:
    def __init__(self, elaborator: Elaborator, shape_of_name: Callable[[str], Shape | None]) -> None:
        self._elaborator, self._shape_of_name = elaborator, shape_of_name
        self._random, self._rounds_left = Random(0), MOST_ROUNDS

    def work(self, tree: Syntax) -> Work:
        self._rounds_left = MOST_ROUNDS
        with self._elaborator.workshop.on_trial(), suppress(BadExpression, ValueError):  # the real run reports it
            return self._work(tree, {})
        return Work(0, None)

    def _work(self, tree: Syntax, loops: Loops) -> Work:
        kind, detail = tree.kind, tree.detail
        if kind in ("number", "text"):
            return Work(1, (), type(detail) is not Fraction)
        if kind == "name" and detail in loops:
            return Work(1, np.shape(loops[detail]), type(loops[detail]) is int)  # type: ignore[arg-type]
        if kind == "name":
            return Work(1, self._shape_of_name(detail))
        if kind in LOOPS:
            return Work(self._rounds(tree.parts[0], tree.parts[1:], loops).steps, None)
        if kind == "call" and detail in ("sum", *FOLDS) and tree.parts[0].kind == "generator":
            element, *clauses = tree.parts[0].parts
            return self._rounds(element, clauses, loops)._replace(may_be_int=True)
        parts = [self._work(part, loops) for part in tree.parts]
        steps = sum(part.steps for part in parts) + (kind not in ("slice", "absent"))
        if kind == "index":
            return Work(steps, _indexed(parts, tree.parts[1:]))
        if kind == "product":
            result = parts[0]._replace(steps=0)
            for sign, right in zip(detail, parts[1:], strict=True):
                step = _multiplied(result, right) if sign == "@" else _by_element([result, right])
                result = step._replace(steps=result.steps + step.steps)
        elif kind in ("sum", "neg", "chain", "power") or (kind == "call" and detail in (*BY_ELEMENT, "where")):
            result = _by_element(parts if kind in ("sum", "neg", "chain") else [*parts, Work(0, ())])
        elif kind == "call" and detail in ("sum", *FOLDS) and len(parts) == 1:
            result = Work(0, (), may_be_int=True)
        else:
            result = Work(0, None, may_be_int=True)
        return result._replace(steps=steps + result.steps)

    def _rounds(self, element: Syntax, clauses: Sequence[Syntax], loops: Loops) -> Work:
        """The steps of a whole loop, and the shape of its element."""
        if not clauses:
            return self._work(element, loops)
        clause, rest, (inner,) = clauses[0], clauses[1:], clauses[0].parts
        if clause.kind == "if":
            holds = any(True for _ in self._elaborator.rounds([clause], loops))
            found = self._rounds(element, rest, loops) if holds else Work(0, None)
            return found._replace(steps=found.steps + self._work(inner, loops).steps)
        items: Any = self._elaborator.items_of(inner, loops)
        do_differ = any(clause.detail in names_in(one) for one in clauses_in([*rest, element]))
        count = min(len(items), SAMPLE if do_differ else 1, self._rounds_left)
        self._rounds_left -= count
        places = [
            self._random.randrange(len(items) * at // count, len(items) * (at + 1) // count) for at in range(count)
        ]
        works = [self._rounds(element, rest, {**loops, clause.detail: items[at]}) for at in places]
        steps = sorted(one.steps + 1 for one in works)
        if do_differ and count < len(items):
            return Work(int(MARGIN * sum(steps[:-DEAREST]) * len(items) / SAMPLE), None)
        return Work(sum(steps) * len(items) // max(count, 1), works[0].shape if works else None)


def _by_element(operands: Sequence[Work]) -> Work:
    shapes = [one.shape for one in operands if one.shape is not None]
    shape = np.broadcast_shapes(*set(shapes)) if any(shapes) else ()
    may_be_int = not shape and all(one.may_be_int for one in operands)
    return Work(
        0 if may_be_int else NODE_COST * prod(shape), shape if len(shapes) == len(operands) else None, may_be_int
    )


def _multiplied(left: Work, right: Work) -> Work:
    """How many entries are zero is not known, but the product itself looks ahead."""
    return Work(0, (*left.shape[:-1], *right.shape[1:]) if left.shape and right.shape else None)


def _indexed(parts: Sequence[Work], keys: Sequence[Syntax]) -> Shape | None:
    """Known if each key is one value, or a slice between plain numbers."""
    shape, lengths = parts[0].shape, []
    for key, work, length in zip(keys, parts[1:], shape or (), strict=False):
        ends = [None if end.kind == "absent" else end.text for end in key.parts]
        if key.kind == "slice" and all(end is None or end.removeprefix("-").isdecimal() for end in ends):
            lengths.append(len(range(length)[slice(*[None if end is None else int(end) for end in ends])]))
        elif work.shape != ():
            return None
    return None if shape is None else (*lengths, *shape[len(keys) :])
