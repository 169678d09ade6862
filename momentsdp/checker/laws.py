"""A noise with finitely many outcomes, and their probabilities."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from flint import arb, fmpq

from .data import require_keys
from .formulas import Value, depth, flat, whole
from .nodes import ONE, Node, const, has_value, make

KEYS = "values values_by_stage probabilities components size names labels seen distribution mean max trials probability"
SUM_TOLERANCE, POISSON_TAIL, MOST_OUTCOMES = fmpq(1, 10**9), fmpq(1, 10**12), 100_000


class Law(NamedTuple):
    """Of some `inputs` together. `members` and `numbers` have one list, or one for each stage."""

    inputs: list[Node]
    is_seen: bool
    kind: str
    members: list[list[list[Node]]]
    numbers: list[list[Node]]

    def numbers_at(self, t: int) -> list[Node]:
        return self.numbers[t % len(self.numbers)]

    def outcomes(self, t: int, numbers: list[Node]) -> list[tuple[list[Node], Any]]:
        """Those that are possible, once its numbers are known."""
        if not all(map(has_value, numbers)):
            raise ValueError("a law has no value, or reads what is not yet known")
        if self.kind != "listed":
            odds = _poisson(*numbers) if self.kind == "poisson" else _binomial(*numbers)
            return [([const(count)], one) for count, one in enumerate(odds) if not arb(one).is_zero()]
        total = sum(one.value for one in numbers)
        if not (abs(total - 1) <= SUM_TOLERANCE and all(one.value > 0 or one.exact == 0 for one in numbers)):
            raise ValueError("the probabilities of a law are negative, in doubt, or do not add up")
        pairs = zip(self.members[t % len(self.members)], numbers, strict=True)
        return [(member, one.value / total) for member, one in pairs if one.exact != 0]


def _poisson(mean: Node, most: Node | None = None) -> list[Any]:
    if not 0 <= mean.value <= MOST_OUTCOMES or (most and whole(most) not in range(MOST_OUTCOMES)):
        raise ValueError("a Poisson law is out of range")
    odds, term, tail = list[Any](), make("exp", -mean).value, arb(1)
    while mean.exact != 0 and (len(odds) < whole(most) if most else not tail - term <= POISSON_TAIL):
        odds.append(term)
        term, tail = term * mean.value / len(odds), tail - term
    return [*odds, tail]


def _binomial(trials: Node, chance: Node) -> list[Any]:
    count, share = whole(trials), chance.value
    if not (0 <= count <= MOST_OUTCOMES and 0 <= share <= 1):
        raise ValueError("a binomial law is out of range")
    return [math.comb(count, k) * share**k * (1 - share) ** (count - k) for k in range(count + 1)]


def laws_of(inputs: list[Node], keys: dict[str, Any], read: Callable[[Any], Value]) -> list[Law]:
    require_keys(keys, KEYS)
    is_seen, kind = keys.get("seen") is True, keys.get("distribution", "listed")
    if kind != "listed":
        words = {"poisson": ["mean", *["max"] * ("max" in keys)], "binomial": ["trials", "probability"]}[kind]
        given = [flat(read(keys[word])) for word in words]
        return [Law([one], is_seen, kind, [], [[row[at % len(row)] for row in given]]) for at, one in enumerate(inputs)]
    sets = read([keys["values"]] if "values" in keys else keys["values_by_stage"])
    members = [list(map(flat, one)) for one in sets]
    odds: Value = (
        read(keys["probabilities"]) if "probabilities" in keys else [[ONE / const(len(one))] * len(one) for one in sets]
    )
    groups = [inputs] if "components" in keys else [[one] for one in inputs]
    return [Law(one, is_seen, kind, members, odds if depth(odds) == 2 else [odds]) for one in groups]
