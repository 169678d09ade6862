import contextlib
import math

import numpy as np
import pytest
import sympy
from hypothesis import example, given, settings
from hypothesis import strategies as st

import momentsdp as ms
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import ZERO, call, variable
from momentsdp.frontend.algebra.lagrange import squared_lagrange, trigonometric_lagrange
from momentsdp.frontend.language.printer import LONGEST_TEXT, to_text
from momentsdp.frontend.language.symbolic import to_sympy
from momentsdp.frontend.language.sympy_printer import sympy_text
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from tests.support.as_written import AsWritten
from tests.support.helpers import model_from

POINT = {"x": np.float64(3), "y": np.float64(-0.5)}
TABLES = {"tab": [5, 6, 7, 8], "A": [[1, 2], [3, 4], [5, 6]], "thirds": ["1/3", "2/3", "sqrt(2)"]}


def document(text, names="xy", key="stage_cost"):
    return {"horizon": 1, key: text, "tables": TABLES, "controls": {name: {} for name in names}}


def node_of(text, names="xy"):
    return statement_of(source_of(model_from(document(text, names)))).stage_cost.expr


def combine(children):
    pair = st.tuples(children, children)
    return st.one_of(
        st.tuples(pair, st.sampled_from("+-*")).map(lambda p: f"({p[0][0]} {p[1]} {p[0][1]})"),
        st.tuples(children, st.sampled_from(["**2", "**3", "/4"])).map(lambda p: f"({p[0]}){p[1]}"),
        st.tuples(st.sampled_from(["sin", "cos", "abs", "atan", "tanh", "-"]), children).map(
            lambda p: f"{p[0]}({p[1]})"
        ),
        st.tuples(st.sampled_from(["min", "max"]), pair).map(lambda p: f"{p[0]}({p[1][0]}, {p[1][1]})"),
        pair.map(lambda p: f"clip({p[0]}, -1, {p[1]})/(2 + x**2) - 2**-y"),
        children.map(lambda p: f"interp({p}, tab - 6.5, tab**2) + ({p} + 0.0123) % 1.7"),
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
        ("where(0.1*3 == 0.3 and sqrt(2)**2 == 2 and sin(pi) == 0, 1, 0)", 1),
        ("where(x == 3, 0, 1/(x - 3))", 0),
        ("max(x, y, 7) + sqrt(x + 1) + log(exp(y))", 8.5),
        ("12**0.123456789012", 12**0.123456789012),
        ("-7 % x + 7 % -x + -7 // 2 + y // 2", -5),
        ("ceil(y) + floor(y) + sign(y)", -2),
        ("interp(x, [0, 4], [1, 9]) + interp(9, tab, tab) + interp(y, [1], [2])", 17),
        ("tab[-1] + A[1, 0] + A[2][1] + A[x - 1, x - 2] + [x, y][x - 2]", 22.5),
        ("sum(A) + prod(tab[:2]) + min(A[:, 1]) + max(tab[[0, 2]])", 60),
        ("[1, 1, 1] @ A @ [x, y]", 21),
        ("sum(i*j for i in range(1, 4) for j in range(i, 0, -1) if i != 2)", 19),
        ("sum(x for x in tab) + sum(x for i in range(0)) + prod(x for i in range(0))", 27),
        ("sum(where(i < 3, tab[i + 1], 0) for i in range(4))", 21),
        ("sum(tab > 2*x)", 2),
    ],
)
def test_values(text, value):
    assert evaluate(node_of(text), POINT) == pytest.approx(value)


@pytest.mark.parametrize("text", ["0.1 + 0.2 - 0.3", "thirds[0] + thirds[1] - 1", "tab @ [0.1, 0.1, 0.1, 0.1] - 2.6"])
def test_decimals_and_fractions_are_exact(text):
    assert node_of(text) is ZERO


@pytest.mark.parametrize(
    "name", ["S", "I", "E", "N", "gamma", "lambda", "θ", "año", "and", "sum", "previous", "for", "range"]
)
def test_any_other_name_is_the_users(name):
    assert evaluate(node_of(f"{name}**2 + sum({name} for i in range(1)) - 3", [name]), {name: np.float64(3)}) == 9


def test_text_is_never_executed(folder):
    with pytest.raises(ms.ModelError):
        node_of("__import__('pathlib').Path('made').touch()")
    assert not (folder / "made").exists()


@given(EXPRESSIONS, NUMBERS, NUMBERS)
@example("interp(pi % 1.7, tab, tab) + max(2*(pi > 3), x) + y*(x != 1)", np.float64(0), np.float64(1))
@settings(max_examples=30)
def test_evaluation_and_printing_agree_with_python(text, x, y):
    expr, point = node_of(text), {"x": x, "y": y}
    expected = pytest.approx(AsWritten(document(text)).replay({"x": [x], "y": [y]})[0], rel=1e-7, abs=1e-7)
    assert evaluate(expr, point) == expected
    assert evaluate(node_of(to_text(expr, 10**6)), point) == expected
    assert evaluate(node_of(sympy_text(to_sympy(expr))), point) == expected


@pytest.mark.parametrize(
    "text",
    ["(x - 300)**4 - 2*(y + 1)/3", "where(x < 3 and y != x or y >= 1, tab[x], -y)", "(x + 1) % (2*pi) + A[:, 1][x]"],
)
def test_the_written_form_is_kept(text):
    assert to_text(node_of(text)) == text


def test_a_graph_that_shares_its_parts_is_cut_off():
    node = variable("x")
    for _ in range(3000):
        node = node * call("sin", node)
    assert to_text(node).endswith("...")
    assert len(to_text(node)) < LONGEST_TEXT + 10


PIECES = [
    *"xy019.e+-*/^()[],<>=! \n²−≥A@%:",
    *("tab", "sum(", " for i in ", "range(", " if ", "interp(", "previous(", "total(", "start(", "//"),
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
@settings(max_examples=400)
def test_the_parser_gives_an_expression_or_our_own_error(text):
    for key in ("stage_cost", "terminal_constraints"):
        with contextlib.suppress(ms.ModelError):
            assert model_from(document(text, key=key)).horizon == 1


def spelled(children):
    pair = st.tuples(children, children)
    forms = [
        "({}) @ ({})",
        "({})[{}]",
        "({})[:{}]",
        "A[{}, {}]",
        "[{}, {}]",
        "({}) - ({})",
        "min({}, {})",
        "({})**({})",
    ]
    forms += ["sum({} for i in {})", "where({}, {}, 1)", "interp(x, {}, {})", "[{} for i in range({})]", "({}) % ({})"]
    return st.tuples(st.sampled_from([*forms, "({} < {})"]), pair).map(lambda p: p[0].format(*p[1]))


@given(
    st.recursive(st.sampled_from(["x", "0", "1", "-1", "0.5", "tab", "A", "thirds", "A[:0]"]), spelled, max_leaves=5)
)
@settings(max_examples=250)
def test_any_mix_of_shapes_gives_a_model_or_our_own_error(text):
    with contextlib.suppress(ms.ModelError):
        assert model_from(document(f"sum({text})") | {"constraints": [f"({text}) <= x"]}).horizon == 1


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
