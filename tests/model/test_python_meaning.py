"""Where Python, SymPy, NumPy or pandas would give an expression another meaning than its text has."""

import math
import pickle
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import sympy

import momentsdp as ms
from momentsdp.frontend.language import sympy_arrays
from momentsdp.frontend.language.folded import all_unfolded, meant, unfolded
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.python_model import source_of
from tests.support.helpers import ROOT, require_module

POINT = {"u": 3, "f": 2, "x": -0.5, "y": 2, "v[0]": 0, "v[1]": 3, "v[2]": -4}


def names_of(model):
    names = {name: model.control(name, before=1) for name in "ufxy"}
    names |= {"v": model.control("v", size=3), "A": model.table("A", [[1, 2], [3, 4]]), "p": model.parameter("p", [1])}
    return names | {"model": model, "ms": ms, "np": np, "sympy": sympy, "math": math, "i": sympy.Dummy("x")}


def value_of(code):
    model = ms.Model(1)
    model.minimize(eval(code, names_of(model)))
    return ms.check(model, {name: [value] for name, value in POINT.items()}).objective


@pytest.mark.parametrize(
    ("code", "least", "most"),
    [
        ("u/3.0 >= 2", 6, 20),
        ("0.1*u + 0.2*u <= 3", 0, 10),
        ("0.1*(u + 3) <= 0.3", 0, 0),
        ("0.1*(u + 3) - 0.3 <= 0", 0, 0),
        ("u/7.0*0.1 == 0.2", 14, 14),
        ("1/3*u >= 2", 6, 20),
        ("0*u + 0.1 + 0.2 == 0.3", 0, 20),
        ("(u + 1000000.1) - 1000000 >= 3.1", 3, 20),
        ("0.12345678912345678*(u - 3) == 0", 3, 3),
        ("np.float32(0.1)*u <= 0.3", 0, 3),
        ("(np.array([1, 2])/3*u).sum() >= 2", 2, 20),
        ("(0.1*u)**0.5 >= 1", 10, 20),
        ("sympy.Abs(u)/3.0 >= 2", 6, 20),
        ("(sympy.Matrix([[0.1, 0.2]])*sympy.Matrix([u, u]))[0] <= 3", 0, 10),
    ],
)
def test_floats_are_not_folded_in_binary(code, least, most):
    model = ms.Model(1)
    u = model.control("u", integer=True, min=0, max=20)
    model.require(eval(code, {"u": u, "np": np, "sympy": sympy}))
    model.minimize(u)
    assert ms.solve(model).objective == least
    model.maximize(u)
    assert ms.solve(model).objective == most


def test_floats_as_bounds_values_and_data(folder):
    model = ms.Model(2, "thirds")
    third, rates = model.parameter("third", 1 / 3), model.parameter("rates", np.array([1, 2]) / 3)
    n = model.control("n", integer=True, min=0, max=0.3 / 0.1)
    w = model.control("w", values=np.arange(0, 0.35, 0.1))
    x = model.state("x", initial=0.1 + 0.2, min=0, max=0.3, next="x")
    model.require(n * third >= 1, n * rates >= 1, w == x)
    model.maximize(n)
    model.save("model.toml")
    loaded = ms.load("model.toml")
    assert to_document(source_of(loaded)) == to_document(source_of(model))
    for one in (model, loaded, loaded.with_values(third=1 - 2 / 3, rates=[1 / 3, 1 / 3], x=3 * 0.1)):
        assert ms.solve(one).objective == 6


def test_the_number_that_a_float_stands_for():
    computed = {0.1 + 0.2: "0.3", 1 / 17: "1/17", 0.1 / 7: "1/70", 1 - 0.99: "0.01", 100.1 - 100: "0.1"}
    computed |= {-1e-12 / 3: "-1/3000000000000", 1 / 8760: "1/8760", 123456.78 * 1.1: "135802.458"}
    assert {value: meant(value) for value in computed} == {value: Fraction(text) for value, text in computed.items()}
    for kept in (0.333333333333, 0.999999999999999, 1.00000000000001, math.pi, 1 + 2**-40, 4e15 + 1, 5e-324, 2**-52):
        assert meant(kept) == Fraction(repr(kept))


def test_measured_data_keep_their_digits(folder):
    measured = np.random.default_rng(1).normal(size=3000) * 10.0 ** np.tile(np.arange(-15, 15), 100)
    model = ms.Model(len(measured))
    model.minimize(model.parameter("d", measured) * model.control("u", values=[0, Decimal("0.3333333333333333")]))
    model.save("model.toml")
    document = to_document(source_of(ms.load("model.toml")))
    assert document["parameters"]["d"] == measured.tolist()
    assert document["controls"]["u"]["values"] == [0, 0.3333333333333333]


def test_long_arrays_follow_the_rule_for_single_numbers():
    rng = np.random.default_rng(2)
    tops, bottoms = rng.integers(-3000, 3000, (2, 1500))
    scales = 10.0 ** rng.integers(-30, 30, 1500)
    values = np.concatenate([tops / (bottoms + 0.5), tops / 7 * scales, tops * 0.1 - tops // 10, [0, np.inf, 1e-310]])
    assert all_unfolded(values).tolist() == [unfolded(one) for one in values.tolist()]


def test_a_long_recursion_with_measured_coefficients():
    model = ms.Model(1)
    x, factor = model.control("x", values=[1]), 0.9876543219876543
    for _ in range(300):
        x = factor * x + 1
    model.minimize(x)
    assert ms.solve(model).objective == pytest.approx(factor**300 + (1 - factor**300) / (1 - factor))


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("(u + 0.25) % (1/f)", 0.25),
        ("sympy.Mod(u + 0.25, 1/f)", 0.25),
        ("5*(u != ms.previous(u)) + 7*(u != 3)", 5),
        ("5*(u == 3) + 7*(u == 1) + 11*(u + f == 5) + 13*(u % 2 == 1)", 29),
        ("(v != 0).sum() + sum(v > 0) + (v[1] == u)", 4),
        ("ms.where((u == 3) & ~(f > 2), 1, 2)", 1),
        ("(A * sympy.Matrix([x, y]))[1]", 6.5),
        ("sympy.Sum(x*i*v[i], (i, 0, 2))", 2.5),
        ("sympy.Product(i + y, (i, 1, A[0, 1]))", 12),
        ("sympy.Heaviside(x) + 2*sympy.Heaviside(y) + sympy.Heaviside(u - 3)", 2.5),
        ("sympy.sinh(x) + sympy.cosh(y)", math.sinh(-0.5) + math.cosh(2)),
        ("np.arcsinh(x) + np.arccosh(y) + np.arctanh(x)", math.asinh(-0.5) + math.acosh(2) + math.atanh(-0.5)),
        *(
            (f"sympy.atan2({a}, {b})", math.atan2(POINT[a], POINT[b]))
            for a in ("x", "y", "v[0]")
            for b in ("x", "y", "v[0]")
        ),
        ("np.linalg.norm(v) + np.linalg.norm(v, 1) + np.linalg.norm(v, np.inf)", 16),
        ("np.clip(v, None, 1).sum() + np.clip(x, 0, None) + ms.clip(y, None, 1)", -2),
        ("np.exp(x) + np.maximum(x, y) + ms.max(x, 0.1 + 0.2)", math.exp(-0.5) + 2.3),
        ("np.mean(v) + np.diff(v) @ np.cumsum(v)[1:] + np.interp(x, [-1, 0], [0, 1])", -1 / 3 + 16.5),
    ],
)
def test_expressions_have_the_value_of_their_text(code, value):
    assert value_of(code) == pytest.approx(value)


@pytest.mark.parametrize("code", ["ms.sqrt(u)**2", "ms.exp(ms.log(u))", "np.sin(np.arcsin(u))", "(u**0.5)**2"])
def test_our_functions_keep_their_domains(code):
    model = ms.Model(1)
    model.minimize(eval(code, {"u": model.control("u", values=[-4, 1]), "ms": ms, "np": np}))
    with pytest.raises(ms.ModelError, match="u = -4"):
        ms.solve(model)


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        *((f"np.{name}(v)", name) for name in ("count_nonzero", "any", "all", "argmax", "sort", "logical_not")),
        ("np.logical_and(v, v)", "logical_and"),
        ("np.isin(v, [1])", "isin"),
        ("np.linalg.norm(v, 0)", "ord=0"),
        ("np.count_nonzero([x, y])", "neither true nor false"),
        ("any(v)", "neither true nor false"),
        ("u in [0, 1]", "neither true nor false"),
        *((f"1 if {test} else 2", r"ms\.where") for test in ("u", "u > 1", "u == 1", "u != f")),
        ("max(x, y)", r"ms\.max"),
        ("math.exp(x)", r"ms\.exp"),
        ("p[model.t]", "takes no index"),
        ("[1, 2][model.t]", r"model\.parameter"),
        ("sum(u)", r"ms\.total"),
        ("x + i", "Dummy"),
        ("0.1*(sympy.Abs(u) + 3) - 0.3", "floats that cancel"),
    ],
)
def test_what_cannot_work_names_the_right_spelling(code, advice):
    with pytest.raises(ms.ModelError, match=advice):
        value_of(code)


def test_the_manual_lists_the_functions_of_numpy():
    manual = (ROOT / Path("docs/python.md")).read_text().partition("### NumPy")[2].partition("\n#")[0]
    functions = {*sympy_arrays.UFUNCS, *sympy_arrays.REWRITTEN, *sympy_arrays.REARRANGING.split()}
    assert functions <= set(manual.replace("`", " ").replace(".", " ").split())


def test_variables_are_still_keys_and_sympy_symbols():
    model = ms.Model(1)
    x, y, v = model.control("x"), model.control("y"), model.control("v", size=2)
    assert {x: 1, y: 2, v[0]: 3}[v[0]] == 3
    assert [y, v[0], x].index(x) == 2
    assert isinstance(x, sympy.Symbol)
    assert (x * y + v[1]).subs({x: 2, y: 3}).subs(v[1], 1) == 7
    assert sympy.diff(x**3 + ms.sqrt(y), x) == 3 * x**2
    assert sympy.lambdify([x, y], x * ms.sqrt(y))(3, 4) == 6
    assert pickle.loads(pickle.dumps(x + 0.1)) + 0.2 == x + 0.3


def test_no_part_of_the_objective_is_dropped():
    model = ms.Model(1)
    x = model.state("x", initial=5, next="x")
    model.minimize(stage=x)
    with pytest.raises(ms.ModelError, match="would drop stage='x'"):
        model.minimize(terminal=x)
    model.minimize(stage=2 * x, terminal=x)
    assert ms.solve(model).objective == 15
    model.maximize(stage=0, terminal=3 * x + 1)
    assert ms.solve(model).objective == 16


def test_labels_in_another_order_are_refused():
    require_module("pandas")
    import pandas as pd

    frame = pd.DataFrame({"north": [1, 2], "south": [100, 200]}, index=["mon", "tue"])
    fees = pd.Series({"north": 1, "south": 10})
    model = ms.Model(2)
    load, u = model.parameter("load", frame), model.control("u", size=2, values=[1])
    model.minimize(fees @ (load * u))
    for reordered in (
        lambda: model.with_values(load=frame[["south", "north"]]),
        lambda: model.with_values(load=frame[::-1]),
        lambda: model.control("w", size=2, max=fees[::-1]),
        lambda: fees[::-1] * load,
        lambda: fees[::-1] @ (2 * load),
        lambda: np.dot(load, fees[::-1]),
    ):
        with pytest.raises(ms.ModelError, match=r"labels come as .* parameters\.load has them as"):
            reordered()
    assert ms.solve(model.with_values(load=2 * frame)).objective == 6006
    assert ms.solve(model.with_values(load=frame[["south", "north"]].to_numpy())).objective == 330
    for declare, data in ((ms.Model.table, fees[::-1]), (ms.Model.parameter, frame["north"][::-1])):
        with pytest.raises(ms.ModelError, match="labels come as"):
            declare(twin := model.with_values(), "late", data)  # names that are declared later could put it in order
            ms.solve(twin)


def test_labels_keep_the_order_of_a_model_files_columns(folder):
    require_module("pandas")
    import pandas as pd

    (folder / "load.csv").write_text("north,south\n1,100\n")
    load = 'load = { csv = "load.csv", columns = ["north", "south"] }'
    (folder / "m.toml").write_text(f"horizon = 1\n[parameters]\n{load}\n[controls.u]")
    with pytest.raises(ms.ModelError, match="labels come as"):
        ms.load("m.toml").with_values(load=pd.DataFrame({"south": [100], "north": [1]}))
