"""Each form holds the value computed at high precision, on wide, narrow and shifted boxes."""

import itertools

import mpmath
import numpy as np
import pytest

from momentsdp.arithmetic import nodes
from momentsdp.arithmetic.affine_forms import AffineForms, radius_name, side_name
from momentsdp.arithmetic.kernel import Kernel

X, Y = nodes.variable("x"), nodes.variable("y")
SMOOTH = {
    **{
        name: (nodes.call(name, X * Y + X), lambda x, y, name=name: getattr(mpmath, name)(x * y + x))
        for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "asin", "acos", "tanh")
    },
    "quotient": ((X - 0.1) / (Y + X), lambda x, y: (x - mpmath.mpf("0.1")) / (y + x)),
    "powers": ((X - Y) ** 5 - X**2, lambda x, y: (x - y) ** 5 - x**2),
    "general power": (X**Y, lambda x, y: x**y),
}
ROUGH = {
    "abs": (abs(X * Y - 1), lambda x, y: abs(x * y - 1)),
    "clip": (nodes.minimum(nodes.maximum(X * X, Y), 2), lambda x, y: min(max(x * x, y), 2)),
    "sign": (nodes.call("sign", X - Y) * X, lambda x, y: mpmath.sign(x - y) * x),
    "where": (nodes.where(nodes.compare(X, ">", Y), X * Y, Y - 3), lambda x, y: x * y if x > y else y - 3),
    "equal": (nodes.compare(X, "==", Y) + X, lambda x, y: (x == y) + x),
    "modulo": (nodes.modulo(X + Y, 2) ** 2, lambda x, y: ((x + y) % 2) ** 2),
    "many jumps": (
        nodes.add(*(nodes.compare(X, ">=", Y + k / 8) for k in range(9)), nodes.call("floor", X)),
        lambda x, y: sum(x >= y + mpmath.mpf(k) / 8 for k in range(9)) + mpmath.floor(x),
    ),
}


def enclosures(expr, middles, radii):
    """(sides, the value and then each margin, centre and rest and two slopes, boxes)."""
    found = AffineForms([expr], ["x", "y"], {})
    forms = [found.forms[expr], *(jump.margin for jump in found.jumps)]
    kernel = Kernel([one for f in forms for one in (f.centre, f.rest, *(f.slopes.get(n, nodes.ZERO) for n in "xy"))])
    inputs = {"x": middles[0], "y": middles[1], radius_name("x"): radii[0], radius_name("y"): radii[1]}
    tables = []
    for sides in itertools.product([0.0, 1.0], repeat=len(found.jumps)):
        with np.errstate(all="ignore"):
            values = kernel(inputs | {side_name(k): np.float64(side) for k, side in enumerate(sides)})
        tables.append(np.array(np.broadcast_arrays(*values, middles[0])[:-1]).reshape(len(forms), 4, -1))
    return np.array(tables)


@pytest.mark.parametrize("name", [*SMOOTH, *ROUGH])
def test_a_form_holds_the_exact_value(name):
    expr, exact = (SMOOTH | ROUGH)[name]
    random, count, checked = np.random.default_rng(0), 120, 0
    middles = random.normal(size=(2, count)) * random.choice([0.3, 0.3, 2, 1e3], count)
    middles[1, :10] = middles[0, :10]
    radii = random.choice([0, 1e-12, 1e-3, 0.1, 0.3, 2], (2, count))
    tables = enclosures(expr, middles, radii)
    with mpmath.workdps(60):
        for box, offsets in itertools.product(range(count), [(0, 0), (1, 1), (-1, 1), (-1, -1), (0.75, -0.5)]):
            value = exact(*(mpmath.mpf(middles[i, box]) + mpmath.mpf(radii[i, box]) * offsets[i] for i in range(2)))
            rows = tables[..., box]
            if not isinstance(value, mpmath.mpf) or not np.isfinite(rows).all():
                continue
            is_open = (rows[:, 1:, 0] + rows[:, 1:, 1] + rows[:, 1:, 2:] @ offsets >= -1e-13).all(axis=1)
            assert any(
                abs(value - centre - mpmath.mpf(a) * offsets[0] - mpmath.mpf(b) * offsets[1]) <= rest + 1e-300
                for centre, rest, a, b in rows[is_open, 0].tolist()
            )
            checked += 1
    assert checked > 100


@pytest.mark.parametrize("name", SMOOTH)
def test_the_rest_of_a_smooth_form_shrinks_as_the_square_of_the_box(name):
    wide, narrow = enclosures(SMOOTH[name][0], np.full((2, 2), 0.4), np.array([[1e-2, 1e-3]] * 2))[0, 0, 1]
    assert 0 < narrow < wide / 80


def test_a_box_across_the_seam_of_an_angle_keeps_its_cost():
    tilt = nodes.modulo(X + nodes.PI, 2 * nodes.PI) - nodes.PI
    centre, rest, slope, _ = enclosures(tilt**2, np.full((2, 1), np.pi), np.full((2, 1), 0.01))[:, 0, :, 0].T
    assert (centre - rest - abs(slope) > 3.12**2).all()
