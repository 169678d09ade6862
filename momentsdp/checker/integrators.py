"""One step of a differential equation. `flows` are the rates of `names`, and then the running cost."""

from collections.abc import Callable
from itertools import combinations_with_replacement, product
from math import prod

from flint import fmpq

from .formulas import total
from .nodes import ONE, ZERO, Node, at_least, const, equal, make, merged, substitute, walk

Members = Callable[[Node], list[Node] | None]
"""The values of a finite input; None for data, and none at all for a continuous one."""

INTEGRATORS = ("euler", "rk4", "stiff", "exact")
MOST_CASES, MOST_MONOMIALS, HIGHEST_DEGREE = 4096, 200, 4
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "neg": lambda *_: -ONE,
    "inverse": lambda _, y: -(y * y),
    "power": lambda x, y: const(y.value) * make("real_power", x, const(y.value - 1)),
    "sqrt": lambda x, y: make("where", at_least(ZERO, x), ZERO, ONE / (y + y)),
    "exp": lambda _, y: y,
    "log": lambda x, _: ONE / x,
    "sin": lambda x, _: make("cos", x),
    "cos": lambda x, _: -make("sin", x),
    "asin": lambda x, _: ONE / make("sqrt", ONE - x * x),
    "acos": lambda x, _: -ONE / make("sqrt", ONE - x * x),
    "atan": lambda x, _: ONE / (ONE + x * x),
    "tanh": lambda _, y: ONE - y * y,
    "only": lambda *_: ONE,
}


def derivatives(roots: list[Node], x: Node) -> list[Node]:
    found = {x: ONE}
    for node in walk(roots):
        op, args, inner = node.op, node.args, [found.get(one, ZERO) for one in node.args]
        if all(one.exact == 0 for one in inner):
            continue
        if op == "add":
            found[node] = total(inner)
        elif op == "mul":
            found[node] = inner[0] * args[1] + args[0] * inner[1]
        elif op == "real_power":
            found[node] = args[1] * make(op, args[0], args[1] - ONE) * inner[0] + node * make("log", args[0]) * inner[1]
        elif op in ("where", "max"):
            sides = (args[0], *inner[1:]) if op == "where" else (make("test", -args[2]), inner[1], inner[0])
            found[node] = make("where", *sides)
        elif op in _SLOPES:
            found[node] = _SLOPES[op](args[0], node) * inner[0]
    return [found.get(root, ZERO) for root in roots]


def step(integrator: str, names: list[Node], flows: list[Node], length: Node, members: Members) -> list[Node]:
    """Where the states go, and the cost on the way."""

    def moved(weights: list[Node], slopes: list[list[Node]]) -> list[Node]:
        return total([[ZERO] * len(flows), *([w * k for k in row] for w, row in zip(weights, slopes, strict=False))])

    def at(change: list[Node]) -> list[Node]:
        return substitute(flows, {x: x + one for x, one in zip(names, change, strict=False)})

    slopes: list[list[Node]] = []
    if integrator == "exact":
        return _exact(names, flows, length, members)
    if integrator == "stiff":  # RODAS3
        columns = [derivatives(flows, x) for x in names] + [[ZERO] * len(flows)]
        rows = [
            [const(2 * (i == j)) / length - column[i] for j, column in enumerate(columns)] for i in range(len(flows))
        ]
        for along, kept in (((), ()), ((0,), (4,)), ((2, 0), (1, -1)), ((2, 0, 1), (1, -1, fmpq(-8, 3)))):
            carried = moved([const(one) / length for one in kept], slopes)
            slopes.append(_solved(rows, total([at(moved(list(map(const, along)), slopes)), carried])))
        return total([[*names, ZERO], moved(list(map(const, (2, 0, 1, 1))), slopes)])
    # For each slope: how far along the one before it is taken, and its weight, in sixths.
    scheme = {"euler": [(0, 6)], "rk4": [(0, 1), (3, 2), (3, 2), (6, 1)]}[integrator]
    for sixths, _ in scheme:
        slopes.append(at(moved([length * const(fmpq(sixths, 6))], slopes[-1:])))
    return total([[*names, ZERO], moved([length * const(fmpq(weight, 6)) for _, weight in scheme], slopes)])


def _solved(matrix: list[list[Node]], right: list[Node]) -> list[Node]:
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for pivot in range(len(rows)):
        own = [one / rows[pivot][pivot] for one in rows[pivot]]
        rows = [
            own if at == pivot else [a - row[pivot] * b for a, b in zip(row, own, strict=True)]
            for at, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def _degree(root: Node, names: list[Node]) -> float:
    found: dict[Node, float] = dict.fromkeys(names, 1)
    for node in walk([root]):
        parts = [found.get(one, 0) for one in node.args]
        if any(parts):
            is_held = node.op in ("add", "neg") or (node.op in ("where", "only") and not parts[node.op == "only"])
            by_op = {"mul": sum(parts), "power": parts[0] * (node.value or 0)}
            found[node] = max(parts) if is_held else by_op.get(node.op, float("inf"))
    return found.get(root, 0)


def _exact(names: list[Node], flows: list[Node], length: Node, members: Members) -> list[Node]:
    """For x' = A x + b. The monomials of z = (x, b) move by a matrix, and so do their integrals."""
    if any(_degree(rate, names) > 1 for rate in flows[:-1]):
        raise ValueError("the rates are not affine")
    size, zero = len(names), dict.fromkeys(names, ZERO)
    z, columns = [*names, *substitute(flows[:-1], zero)], [derivatives(flows[:-1], x) for x in names]
    rates = [[*(column[i] for column in columns), *(const(int(i == j)) for j in range(size))] for i in range(size)]

    def followed(wanted: list[tuple[int, ...]], time: Node, is_integral: bool) -> list[Node]:
        known, entries = list(wanted), dict[tuple[int, ...], Node]()
        for row, monomial in enumerate(known):
            for at, (j, factor) in (
                (at, pair) for at, i in enumerate(monomial) if i < size for pair in enumerate(rates[i])
            ):
                if factor.exact != 0 and len(known) <= max(MOST_MONOMIALS, 2 * size):
                    other = tuple(sorted([*monomial[:at], j, *monomial[at + 1 :]]))
                    known += [other] * (other not in known)
                    entries[row, known.index(other)] = entries.get((row, known.index(other)), ZERO) + time * factor
        if len(known) > max(MOST_MONOMIALS, 2 * size):
            raise ValueError("the running cost has too many terms")
        count = len(known) + len(wanted) * is_integral
        entries |= {(len(known) + at, at): time for at in range(count - len(known))}
        matrix = [entries.get(place, ZERO) for place in product(range(count), repeat=2)]
        values, first = [prod((z[at] for at in one), start=ONE) for one in known], len(known) * is_integral
        finite = {x: found for x in walk(matrix) if x.op == "input" and (found := members(x)) is not None}
        if not 0 < prod(map(len, finite.values())) <= MOST_CASES:
            raise ValueError("the rates' matrix has too many cases, or depends on a continuous variable")
        result = [ZERO] * len(wanted)
        for case in [dict(zip(finite, one, strict=True)) for one in product(*finite.values())]:
            given, test = merged(substitute(matrix, case)), prod((equal(x, v) for x, v in case.items()), start=ONE)
            for at in range(len(wanted)):
                terms = (make("expm", *given, value=(first + at, j)) * value for j, value in enumerate(values))
                result[at] = make("where", test, total(list(terms)), result[at])
        return result

    ends = followed([(at,) for at in range(size)], length, False)
    if (degree := _degree(flows[-1], names)) > HIGHEST_DEGREE:  # Simpson's rule
        halfway = followed([(at,) for at in range(size)], length / const(2), False)
        middle, last = (substitute(flows[-1:], dict(zip(names, one, strict=True)))[0] for one in (halfway, ends))
        cost = length / const(6) * (flows[-1] + const(4) * middle + last)
    else:  # its Taylor coefficients
        terms: dict[tuple[int, ...], Node] = {(): flows[-1]}
        for monomial in (
            one for k in range(1, int(degree) + 1) for one in combinations_with_replacement(range(size), k)
        ):
            terms[monomial] = derivatives([terms[monomial[:-1]]], names[monomial[-1]])[0] / const(
                monomial.count(monomial[-1])
            )
        factors = {m: c for m, c in zip(terms, substitute(list(terms.values()), zero), strict=True) if c.exact != 0}
        cost = total(list(map(Node.__mul__, factors.values(), followed(list(factors), length, True))))
    return [*ends, cost]
