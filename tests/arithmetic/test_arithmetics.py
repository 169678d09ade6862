"""The arithmetics of the stage program against mpmath, and against each other."""

import operator
import pickle
import random

import mpmath
import numpy as np
import pytest

from momentsdp.arithmetic import exact, kernel, nodes
from momentsdp.arithmetic.floats import FLOATS
from momentsdp.arithmetic.nodes import variable
from momentsdp.arithmetic.program import Program
from momentsdp.arithmetic.rounding import error_bounds, error_name, state_error_bounds

NAMES = ("x", "y")
BINARY = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "mod": None,
    "pow": None,
}


class NoValue(Exception):
    pass


def real(value):
    if not isinstance(value, mpmath.mpf) or not mpmath.isfinite(value) or abs(value) > 1e100:
        raise NoValue
    return value


def formula(pick, depth):
    """A node, and the same formula as a function for mpmath."""
    if depth == 0 or pick.random() < 0.1:
        leaf = pick.choice([*NAMES, *NAMES, "0.1", "3", "-1.5"])
        return (
            (variable(leaf), lambda at: at[leaf])
            if leaf in NAMES
            else (nodes.number(float(leaf)), lambda at: mpmath.mpf(leaf))
        )
    (a, f), (b, g) = formula(pick, depth - 1), formula(pick, depth - 1)
    op = pick.choice([*["add", "sub", "mul", "div"] * 3, *nodes.FUNCTIONS, "mod", "pow", "cube", "min", "max", "where"])
    if op in nodes.FUNCTIONS:
        return nodes.call(op, a), lambda at: real(getattr(mpmath, "fabs" if op == "abs" else op)(f(at)) + 0)
    return {
        "mod": lambda: (nodes.modulo(a, 0.7), lambda at: f(at) % mpmath.mpf("0.7")),
        "pow": lambda: (abs(a) ** nodes.call("sin", b), lambda at: real(abs(f(at)) ** mpmath.sin(g(at)))),
        "cube": lambda: (a**3, lambda at: real(f(at) ** 3)),
        "min": lambda: (nodes.minimum(a, b), lambda at: min(f(at), g(at))),
        "max": lambda: (nodes.maximum(a, b), lambda at: max(f(at), g(at))),
        "where": lambda: (nodes.where(nodes.compare(a, ">", 0.25), b, a), lambda at: g(at) if f(at) > 0.25 else f(at)),
    }.get(op, lambda: (BINARY[op](a, b), lambda at: real(BINARY[op](f(at), g(at)))))()


def cases(count):
    for seed in range(count):
        pick = random.Random(seed)
        yield pick, *formula(pick, 3), {name: pick.choice([1, 1, 1e-6, 300]) * pick.uniform(-2, 2) for name in NAMES}


def truth(function, point):
    try:
        with mpmath.workdps(80):
            return function({name: mpmath.mpf(value) for name, value in point.items()})
    except (NoValue, ZeroDivisionError):
        return None


@pytest.mark.parametrize("blur", [0, 1e-13, 1e-4, 0.3])
def test_error_bounds_hold_the_exact_value(blur):
    errors, checked, useful = {name: variable(error_name(name)) for name in NAMES}, 0, 0
    for pick, node, function, point in cases(600):
        program = Program([node, *error_bounds([node], errors), state_error_bounds([node], errors, NAMES)[0][0]])
        inputs = {name: np.float64(value) for name, value in point.items()}
        with np.errstate(all="ignore"):
            value, *bounds = program.run(
                FLOATS, inputs | {error_name(name): blur * abs(inputs[name]) for name in NAMES}
            )
        with mpmath.workdps(80):
            moved = {
                name: mpmath.mpf(at) * (1 + mpmath.mpf(blur) * pick.choice([-0.999, 0.3, 0.999]))
                for name, at in point.items()
            }
            if (expected := truth(function, moved)) is not None and np.isfinite([value, *bounds]).all():
                assert abs(expected - value) <= min(bounds) + 1e-70, (node, point)
                checked, useful = checked + 1, useful + (min(bounds) <= 1e3 * (blur + 1e-15) * max(abs(value), 1))
    assert checked > 300
    assert useful > 0.85 * checked


def test_exact_values_are_the_nearest_floats():
    checked = 0
    for _, node, function, point in cases(400):
        if (expected := truth(function, {name: repr(value) for name, value in point.items()})) is not None:
            inputs = {name: exact.decimal(value) for name, value in point.items()}
            found = exact.settled(lambda rules, at=inputs, one=node: exact.to_float(Program([one]).run(rules, at)[0]))
            assert found == pytest.approx(float(expected), rel=4e-16, abs=1e-60)
            checked += 1
    assert checked > 200


def test_signs_keep_a_decaying_error_small():
    x, errors = variable("x"), {"x": variable(error_name("x"))}
    decayed = x - x * (x / 2)
    bounds = Program([*error_bounds([decayed], errors), state_error_bounds([decayed], errors, ["x"])[0][0]])
    unsigned, signed = bounds.run(FLOATS, {"x": np.float64(0.5), error_name("x"): np.float64(1e-9)})
    assert (unsigned, signed) == pytest.approx((1.5e-9, 0.5e-9), rel=1e-3)


@pytest.mark.parametrize("shapes", [[(37,), (37,)], [(1, 19), (3, 1)], [(), (8,)], [(5, 11), ()]])
def test_machine_code_gives_the_same_bits_as_numpy(shapes, monkeypatch):
    monkeypatch.setattr(kernel, "LOADING_SECONDS", -1.0)
    roots = [node for _, node, _, _ in cases(40)]
    roots += [nodes.snap(roots[0] + variable("x"), 10), variable("y"), nodes.ONE]
    generator = np.random.default_rng(0)
    inputs = {
        name: np.round(generator.normal(size=shape), 1) + np.float64(0)
        for name, shape in zip(NAMES, shapes, strict=True)
    }
    compiled = kernel.Kernel(roots)
    with np.errstate(all="ignore"):
        for found, expected in zip(compiled(inputs), Program(roots).run(FLOATS, inputs), strict=True):
            np.testing.assert_array_equal(*np.broadcast_arrays(found, expected))
    assert all(compiled._compiled.values())
    assert compiled._compiled


def test_a_deep_graph_pickles_to_the_same_node():
    node = variable("x")
    for _ in range(5000):
        node = nodes.call("sin", node) + node
    assert pickle.loads(pickle.dumps(node)) is node
