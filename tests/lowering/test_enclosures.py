"""Intervals, bound tightening and Chebyshev models against mpmath at 60 digits, on wide, narrow and shifted boxes."""

import operator
import random
from fractions import Fraction
from functools import reduce

import mpmath
import numpy as np
import pytest

from momentsdp.arithmetic import nodes
from momentsdp.arithmetic.chebyshev import scaled_variable
from momentsdp.arithmetic.chebyshev_rules import angle_variable, as_model, models_of, rules_for
from momentsdp.arithmetic.chebyshev_terms import Space
from momentsdp.arithmetic.intervals import INTERVALS, Range
from momentsdp.arithmetic.nodes import call, number, variable
from momentsdp.arithmetic.numbers import Numbers, Table
from momentsdp.arithmetic.tightening import Boxes, Relation

mp = mpmath.mp.clone()
mp.dps = 60
X, Y = variable("x"), variable("y")
TABLE = Table("table", Numbers(np.array([0.1, -3.0, 2.5])))


class Undefined(Exception):
    pass


def real(function):
    def apply(*arguments):
        if any(abs(one) > 1e30 for one in arguments):
            raise Undefined  # too slow to work out
        try:
            value = function(*arguments)
        except ZeroDivisionError:
            raise Undefined from None
        if mp.im(value) != 0 or not mp.isfinite(value):
            raise Undefined
        return mp.re(value)

    return apply


PRECISE = {
    **{name: real(getattr(mp, name)) for name in nodes.FUNCTIONS if name != "abs"},
    "abs": abs,
    "add": lambda *terms: mp.fsum(terms),
    "neg": operator.neg,
    "mul": operator.mul,
    "div": real(operator.truediv),
    "pow": real(mp.power),
    "min": min,
    "max": max,
    "is_zero": lambda value: mp.mpf(int(value == 0)),
    "is_positive": lambda value: mp.mpf(int(value > 0)),
    "is_nonnegative": lambda value: mp.mpf(int(value >= 0)),
}


def precise(node, point):
    if node.op in ("number", "input", "pi"):
        if node.op == "number":
            return mp.mpf(node.payload.numerator) / node.payload.denominator
        return point[node.payload] if node.op == "input" else +mp.pi
    first = precise(node.args[0], point)
    if node.op == "where":
        return precise(node.args[1 if first else 2], point)
    if node.op == "lookup":
        if first not in range(len(TABLE.numbers)):
            raise Undefined
        return precise(TABLE.numbers.node(int(first)), point)
    if node.op in ("power", "snap", "within"):
        return first**node.payload if node.op == "power" else first
    return PRECISE[node.op](first, *(precise(one, point) for one in node.args[1:]))


UNARY = {
    **{name: (lambda a, name=name: call(name, a)) for name in (*nodes.FUNCTIONS, *nodes.TESTS)},
    "neg": operator.neg,
    "power": lambda a: a**3 - a**4,
    "reciprocal": lambda a: 1 / a,
    "root": lambda a: a**0.3,
    "falling root": lambda a: a**-1.5,
    "lookup": lambda a: nodes.lookup(TABLE, call("floor", a)),
    "snap": lambda a: nodes.snap(call("floor", a) / 10, 10),
    "within": lambda a: nodes.modulo(a, 0.7),
    "interp": lambda a: nodes.interpolate(a, [*map(number, (-1, 0.2, 3))], [*map(number, (2, -1, 5))], ""),
}
BINARY = {
    "add": operator.add,
    "subtract": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "min": nodes.minimum,
    "max": nodes.maximum,
    "where": lambda a, b: nodes.where(nodes.compare(a, ">", 0.3), call("log", a), b),
}


def random_formula(rng, depth, leaves):
    if depth == 0:
        return rng.choice(leaves) * rng.choice([1, 1, 0.3, -2]) + rng.choice([0, 0, 0.1, -1])
    if rng.random() < 0.5:
        return rng.choice(list(UNARY.values()))(random_formula(rng, depth - 1, leaves))
    operation = rng.choice([*BINARY.values(), *[operator.add, operator.mul] * 3])
    return operation(random_formula(rng, depth - 1, leaves), random_formula(rng, rng.randrange(depth), leaves))


def random_boxes(rng, count, shift=0.0):
    """Centres and radii that are short in binary, so that the ends are exact. Some ends lie exactly at 0 or 1."""
    radius = np.array([2.0 ** rng.choice([-20, -8, -3, -2, -1, 0, 1, 4]) for _ in range(count)])
    centre = [
        rng.choice([one, -one, 1 - one, *(round(rng.uniform(-s, s) * 1024) / 1024 for s in (1, 1, 4))])
        for one in radius
    ]
    return np.array(centre) + shift, radius


def term_at(term, z, angles):
    def factor(at, index):
        if at in angles:
            return (mp.cos if index % 2 else mp.sin)((index + 1) // 2 * z[at])
        return reduce(lambda pair, _: (pair[1], 2 * z[at] * pair[1] - pair[0]), range(index), (1, z[at]))[0]

    return mp.fprod(factor(*one) for one in term)


def at_box(values, box):
    values = np.ravel(values)
    return mp.mpf(float(values[box if len(values) > 1 else 0]))


def check(expr, rng, count=6, shift=0.0, degree=4, angle=False, unbounded=False):
    """Returns at how many points the formula had a value. With `angle` or `unbounded`, that is what y is."""
    boxes = {"x": random_boxes(rng, count, shift), "y": random_boxes(rng, count)}
    spans = {name: Range(centre - radius, centre + radius) for name, (centre, radius) in boxes.items()}
    if angle or unbounded:
        spans["y"] = Range(np.full(count, -np.inf), np.full(count, np.inf))
    inputs = {
        name: scaled_variable(at, centre, 0.0, radius, spans[name], bounded=not (unbounded and at))
        for at, (name, (centre, radius)) in enumerate(boxes.items())
    }
    space = Space(degree, frozenset([1] if angle else []))
    model = as_model(models_of([expr], inputs | ({"y": angle_variable(1)} if angle else {}), space)[0])
    span, found = Boxes({}, dict(spans)).range_of(expr), []
    for box in range(count):
        for z in ([rng.choice([-1, 1, rng.uniform(-1, 1), rng.uniform(-1, 1)]) for _ in boxes] for _ in range(4)):
            z = [mp.mpf(z[0]), mp.mpf(z[1]) * (30 if angle or unbounded else 1)]
            point = {
                name: at_box(c, box) + at_box(r, box) * one
                for (name, (c, r)), one in zip(boxes.items(), z, strict=True)
            }
            point["y"] = z[1] if angle else point["y"]
            try:
                value = precise(expr, point)
            except Undefined:
                continue
            if value and not 1e-290 < abs(value) < 1e290:
                continue
            slack = abs(value) * 1e-50 + 1e-50
            for low, high in (span, model.range):
                assert at_box(low, box) - slack <= value <= at_box(high, box) + slack, (point, value)
            terms = zip(model.terms.members, model.coefficients, strict=True)
            polynomial = mp.fsum(at_box(row, box) * term_at(term, z, space.angles) for term, row in terms)
            weight = max(1, abs(term_at(((1, model.growth),), z, ())))
            miss = abs(value - polynomial - at_box(model.tail, box))
            assert miss <= at_box(model.error, box) * weight + slack, (point, value)
            found.append((box, point, value))
    check_tightening(expr, spans, found, rng)
    return len(found)


def check_tightening(expr, spans, found, rng):
    """Asked for values near the one that it has at a point, bound tightening keeps that point."""
    if not found:
        return
    boxes = Boxes({}, {name: tuple(end[[box for box, *_ in found]] for end in span) for name, span in spans.items()})
    values = np.array([float(value) for *_, value in found])
    room = np.abs(values) * 1e-15 + 1e-40 + np.array([rng.choice([0, 0, 0.1]) for _ in found])
    assert np.all(boxes.narrow([Relation(expr, values - room, values + room)]))
    for at, (_, point, _) in enumerate(found):
        assert all(at_box(low, at) <= point[name] <= at_box(high, at) for name, (low, high) in boxes.bounds.items())


def test_every_operation_has_a_chebyshev_rule_and_a_test():
    used = [*(one(X) for one in UNARY.values()), *(one(X, Y) for one in BINARY.values())]
    assert rules_for(Space(2)).keys() == INTERVALS.keys() - {"loop"}
    assert {node.op for node in nodes.walk(used)} >= INTERVALS.keys() - {"constant", "loop"}


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_each_operation_encloses_its_value(name):
    rng = random.Random(name)
    for degree, shift in ((2, 0.0), (7, 0.0), (4, 1_700_000_000.0)):
        argument = X - number(Fraction(shift)) + (Y * Y / 10 if degree == 4 else 0)
        expr = UNARY[name](argument) if name in UNARY else BINARY[name](argument, Y)
        assert check(expr, rng, 12, shift, degree) > 0


@pytest.mark.parametrize("kind", ["plain", "shifted", "angle", "unbounded"])
def test_random_formulas_are_enclosed(kind, seeds=range(40)):
    points = 0
    for seed in seeds:
        rng = random.Random(seed)
        leaves = {
            "shifted": [X - 300, Y],
            "angle": [X, call("cos", Y), call("sin", 2 * Y + X), call("cos", 0.1 - 3 * Y)],
        }
        expr = random_formula(rng, 3, leaves.get(kind, [X, Y]))
        points += check(
            expr, rng, 4, 300.0 * (kind == "shifted"), rng.choice([2, 4, 6]), kind == "angle", kind == "unbounded"
        )
    assert points > 4 * len(seeds)


def model_on(expr, low, high, degree):
    radius = (high - low) / 2
    x = scaled_variable(0, low + radius, 0.0, radius, Range(np.float64(low), np.float64(high)), bounded=True)
    return models_of([expr], {"x": x}, Space(degree))[0]


@pytest.mark.parametrize(
    ("expr", "low", "high", "degree", "most"),
    [
        ((X - 300) ** 4, 290, 310, 4, 1e-10),
        (1000 * (X - 1700000000.005), 1700000000, 1700000000 + 2**-7, 2, 1e-14),
        (call("exp", X), -1, 1, 8, 3e-8),
        (call("exp", -8750 / X) * 7.2e10, 340, 360, 6, 3e-6),
        (call("sqrt", X), 0, 1, 8, 0.07),
        (1 / X, 1, 16, 8, 0.03),
        (call("tanh", X), -10, 10, 8, 0.45),
        (call("atan", X), 0.5, 1, 6, 1e-6),
        (abs(X), -1, 1, 4, 0.14),
        (abs(X), -1e-9, 1, 4, 2e-9),
    ],
)
def test_the_remainder_stays_small(expr, low, high, degree, most):
    assert model_on(expr, low, high, degree).error.max() <= most


def test_a_pole_leaves_the_range_on_its_one_side():
    model = model_on(1 / X, 0, 2, 4)
    assert np.isinf(model.error).all()
    assert model.range.low == pytest.approx(0.5)
