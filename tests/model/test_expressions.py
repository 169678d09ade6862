import contextlib
import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsdp as ms
from momentsdp.algebra.lagrange import squared_lagrange, trigonometric_lagrange
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.intervals import Boxes, Relation
from momentsdp.language.printer import to_text
from momentsdp.model.formulas import constraints, formula
from tests.support.reference import FUNCTIONS

POINT = {"x": np.float64(3), "y": np.float64(-0.5), "tab": np.array([5.0, 6, 7, 8])}


def combine(children):
    pair = st.tuples(children, children)
    return st.one_of(
        st.tuples(pair, st.sampled_from("+-*")).map(lambda p: f"({p[0][0]} {p[1]} {p[0][1]})"),
        st.tuples(children, st.sampled_from(["**2", "**3", "/4"])).map(lambda p: f"({p[0]}){p[1]}"),
        st.tuples(st.sampled_from(["sin", "cos", "abs", "atan", "-"]), children).map(lambda p: f"{p[0]}({p[1]})"),
        st.tuples(st.sampled_from(["min", "max"]), pair).map(lambda p: f"{p[0]}({p[1][0]}, {p[1][1]})"),
        pair.map(lambda p: f"where(x > 0.123 and (y < 0.321 or y > 1.77), {p[0]}, {p[1]})"),
    )


EXPRESSIONS = st.recursive(st.sampled_from(["x", "y", "2", "0.3", "pi"]), combine, max_leaves=8)
NUMBERS = st.integers(-30, 30).map(lambda n: np.float64(n / 10))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x**2", -9),
        ("2^3^2", 512),
        ("1 + 2*x^2", 19),
        ("2**-1", 0.5),
        ("x -\n  1", 2),
        ("x² − 2×y", 10),
        ("tab[x - 1]", 7),
        ("where(1 < x <= 3, 1, 0)", 1),
        ("where((x + 1) > 9 or (y < 0 and x != 2), 1, 0)", 1),
        ("where(0.1*x == 0.3, 1, 0)", 1),
        ("where(x == 3, 0, 1/(x - 3))", 0),
        ("max(x, y, 7) + sqrt(x + 1) + log(exp(y))", 8.5),
        ("12**0.123456789012", 12**0.123456789012),
    ],
)
def test_values(text, value):
    assert evaluate(formula("key", text).expr, POINT) == pytest.approx(value)


def test_decimals_are_exact():
    assert formula("key", "0.1 + 0.2 - 0.3").expr == 0
    assert formula("key", 0.1).expr == sympy.Rational(1, 10)


@pytest.mark.parametrize("name", ["S", "I", "E", "N", "gamma", "lambda", "θ", "año", "and"])
def test_any_other_name_is_the_users(name):
    assert evaluate(formula("key", f"{name}**2").expr, {name: np.float64(3)}) == 9


def test_text_is_never_executed(folder):
    with pytest.raises(ms.ModelError):
        formula("key", "__import__('pathlib').Path('made').touch()")
    assert not (folder / "made").exists()


@given(EXPRESSIONS, NUMBERS, NUMBERS)
def test_evaluation_and_printing_agree_with_python(text, x, y):
    expr, point = formula("key", text).expr, {"x": x, "y": y}
    expected = pytest.approx(eval(text, FUNCTIONS | point), rel=1e-7, abs=1e-7)
    assert evaluate(expr, point) == expected
    assert evaluate(formula("key", to_text(expr)).expr, point) == expected


@given(EXPRESSIONS, st.lists(NUMBERS, min_size=3, max_size=3), st.lists(NUMBERS, min_size=3, max_size=3))
@settings(max_examples=300)
def test_intervals_hold_every_point_before_and_after_narrowing(text, xs, ys):
    (x_low, x, x_high), (y_low, y, y_high) = sorted(xs), sorted(ys)
    expr = formula("key", text).expr
    value, boxes = evaluate(expr, {"x": x, "y": y}), Boxes({}, {"x": (x_low, x_high), "y": (y_low, y_high)}, {})
    found, slack = boxes.range_of(expr), 1e-9 * (1 + abs(value))
    assert found.low - slack <= value <= found.high + slack
    assert boxes.narrow([Relation(expr, value - slack, value + slack)])
    for name, point in (("x", x), ("y", y)):
        assert boxes.bounds[name][0] - 1e-9 <= point <= boxes.bounds[name][1] + 1e-9


PIECES = [
    *"xy019.e+-*/^()[],<>=! \n²−≥",
    "**",
    "sin(",
    "where(",
    "log(",
    "sqrt(",
    "exp(",
    "tan(",
    "min(",
    "pi",
    "1e308",
    "or",
]


@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
@settings(max_examples=1500)
def test_the_parser_gives_an_expression_or_our_own_error(text):
    with contextlib.suppress(ms.ModelError):
        assert isinstance(formula("key", text).expr, sympy.Expr)
    with contextlib.suppress(ms.ModelError):
        assert constraints("key", text)


def test_squared_lagrange_polynomial_is_exact():
    u, members = sympy.Symbol("u"), tuple(map(sympy.Rational, ["0", "1/10", "3"]))
    expected = sympy.Poly(math.prod((u - member) ** 2 for member in members), u).all_coeffs()[::-1]
    assert list(squared_lagrange(members)) == expected


def test_trigonometric_polynomial_is_the_positive_product():
    members = (sympy.atan(2), sympy.pi, sympy.Rational(1, 2))
    gamma = np.array([complex(one) for one in trigonometric_lagrange(members)])
    for angle in (0.3, 2.0, math.atan(2)):
        expected = math.prod(2 - 2 * math.cos(angle - float(member)) for member in members)
        assert gamma @ np.exp(1j * angle * np.arange(-3, 4)) == pytest.approx(expected, abs=1e-12)
