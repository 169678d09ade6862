"""The provers for few unknowns, each held against values at sampled points. A wrong bound cannot hide behind a plan."""

import math
from fractions import Fraction
from itertools import islice, product

import numpy as np
import pytest
from flint import fmpq, fmpq_mat

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.intervals import Range, multiply
from momentsdp.arithmetic.nodes import ZERO
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.slopes import SLOPES, Sloped
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.methods.static import squares
from momentsdp.methods.static.boxes import BoxSearch
from momentsdp.methods.static.coordinates import straightened
from momentsdp.methods.static.curves import falls_for_ever
from momentsdp.methods.static.far_field import confined
from momentsdp.methods.static.polynomials import multiplied_out
from momentsdp.methods.static.separable import Separable
from momentsdp.methods.static.unrolling import unroll, without_defined
from momentsdp.problem.problem import Problem
from tests.support.helpers import model_from
from tests.support.kinds import static

TERMS = [
    "x*y",
    "x**3 - y**2",
    "sin(3*x)*cos(y)",
    "exp(x - y)",
    "sqrt(x + y)",
    "log(x*x + y)",
    "x/(y - 0.3)",
    "tan(x)",
    "atan(x*y) + tanh(y)",
    "asin(x) - acos(y/2)",
    "abs(x - y)",
    "min(x, y*y) - max(x*y, 0.2)",
    "floor(2*x) + sign(y)",
    "where(x > y, x, 2 - y)",
    "where(x > 0 and y < 1, log(x), y)",
    "(x + 2)**y + y**1.5",
    "(x + y) % 0.7",
]


def unrolled(document):
    return unroll(Problem(statement_of(source_of(model_from(document)))))


def system_of(document):
    return straightened(multiplied_out(without_defined(unrolled(document))), lambda: None)


def finish(work):
    while True:
        try:
            next(work)
        except StopIteration as stop:
            return stop.value


def sampled(problem, points):
    """The cost at each point; infinite where it is infeasible or undefined."""
    values = dict(zip(problem.names, points, strict=True))
    costs = evaluate(problem.cost, values) + np.zeros(points.shape[1])
    holds = [evaluate(one, values) + 0 * costs >= 0 for one in (ZERO, *problem.inequalities)]
    inside = (points >= problem.box[0][:, None]) & (points <= problem.box[1][:, None])
    return np.where(np.all(holds, axis=0) & inside.all(axis=0), costs, np.inf)


def polynomial(random, degree):
    powers = [pair for pair in product(range(degree + 1), repeat=2) if sum(pair) <= degree and random.random() < 0.6]
    return " + ".join(["x/7", *(f"{random.integers(-4, 5)}*x**{a}*y**{b}" for a, b in powers)])


def random_system(random):
    cost = polynomial(random, 3) + random.choice([" + x**4 + y**4", " + (x - y)**4 + y**2", " + x**4 + y**6", ""])
    constraints = [polynomial(random, 2) + " >= 0" for _ in range(random.integers(3))]
    return static(cost, constraints, **{name: [(), (), (-1,), (0, 3)][random.integers(4)] for name in "xy"})


def far_and_near(random):
    return random.normal(size=(2, 60_000)) * 10 ** random.uniform(-1, 2.5, 60_000)


@pytest.mark.parametrize("text", TERMS)
def test_slopes_hold_every_difference(text):
    problem, random = unrolled(static(text, x=(-2, 2), y=(-2, 2))), np.random.default_rng(0)
    lower = random.uniform(-2, 2, (2, 4000))
    upper = lower + 10 ** random.uniform(-3, 0.3, lower.shape)
    rows = zip(problem.names, lower, upper, np.eye(2)[:, :, None], strict=True)
    inputs = {name: Sloped(Range(low, high), Range(axis, axis)) for name, low, high, axis in rows}
    one, other = random.uniform(lower, upper), random.uniform(lower, upper)
    first, second = (evaluate(problem.cost, dict(zip(problem.names, at, strict=True))) for at in (one, other))
    with np.errstate(all="ignore"):
        slope = program_of((problem.cost,)).run(SLOPES, inputs)[0].slope
        low, high = (end.sum(axis=0) for end in multiply(slope, Range(one - other, one - other)))
    exists = np.isfinite(first - second)
    assert np.isfinite(high - low)[exists].mean() > 0.5
    assert ((low - 1e-12 <= first - second) & (first - second <= high + 1e-12))[exists].all()


@pytest.mark.parametrize("seed", range(25))
def test_boxes_keep_every_point_under_the_level(seed):
    random = np.random.default_rng(seed)
    first, second, *others = random.choice(TERMS, 2 + seed % 3)
    document = static(f"{first} - ({second})", [f"{one} <= 0.8" for one in others], x=(-2, 2), y=(-2, 2))
    problem, points = unrolled(document), random.uniform(-2, 2, (2, 20_000))
    costs = sampled(problem, points)
    best = np.argsort(costs)[:20]
    search, level = BoxSearch(problem), costs[best[-1]] + 1e-9
    for _ in range(4):
        search.advance(level)
        assert search.bound <= costs.min()
        for point in points[:, best[np.isfinite(costs[best])]].T[:, :, None]:
            assert ((search.lower <= point) & (point <= search.upper)).all(axis=0).any()


@pytest.mark.parametrize("seed", range(12))
def test_algebra_cuts_off_no_point(seed):
    random = np.random.default_rng(seed)
    document = random_system(random)
    written, system = unrolled(document), system_of(document)
    changed, points = system.static(), far_and_near(random)
    values = dict(zip(changed.names, points, strict=True))
    costs = sampled(changed, points)
    originals = np.array([evaluate(one, values) for one in changed.decisions])
    np.testing.assert_allclose(costs, sampled(written, originals), rtol=1e-6, atol=1e-6)

    cutoff = costs.min() + 1
    bounds = [finish(squares.certify(system, one, cutoff, cutoff)).bound for one in islice(squares.attempts(system), 2)]
    assert max(bounds) <= costs.min()
    lower, upper = finish(confined(system, cutoff + 100)).static().box
    kept = points[:, costs < cutoff + 100].T
    assert ((lower <= kept) & (kept <= upper)).all()
    if falls_for_ever(system):
        assert max(bounds) == -math.inf
        assert not np.isfinite(upper - lower).all()


def test_a_sum_of_squares_finds_the_minimum_under_a_poor_plan():
    system = system_of(static("x**4 + y**4 - 4*x*y", x=(), y=()))
    assert -2.01 < finish(squares.certify(system, (2, 0), 5.0, 5.0)).bound <= -2


def test_the_exact_check_refuses_matrices_that_prove_too_much(monkeypatch):
    follow = squares.central_path

    def boastful(tensors, target, start):
        for iterate in follow(tensors, target, start):
            is_final_phase = len(tensors) == 2
            yield iterate._replace(blocks=[np.zeros((1, 1)), *iterate.blocks[1:]]) if is_final_phase else iterate

    monkeypatch.setattr(squares, "central_path", boastful)
    system = system_of(static("x**4 + y**4 - 4*x*y", x=(), y=()))
    assert finish(squares.certify(system, (2, 0), -1.999, -2.0)).bound == -math.inf


def test_semidefiniteness_is_decided_exactly():
    assert squares.is_semidefinite(fmpq_mat([[1, 3], [3, 9]]))
    assert not squares.is_semidefinite(fmpq_mat([[1, 3], [3, 9 - fmpq(1, 10**40)]]))
    assert not squares.is_semidefinite(fmpq_mat([[-1, 0], [0, -1]]))


@pytest.mark.parametrize(
    "document",
    [
        static("-x", ["x*y == 1"], x=(0,), y=(1,)),
        static("-x", ["x*y <= 1", "y >= 0.001"], x=(0,), y=()),
        static("x*y", x=(0,), y=(0,)),
        static("-x + 0*y", ["sqrt(5 - x) >= 0"], x=(), y=()),
        static("-x*y", x=(0, "pi"), y=(0, 1)),
    ],
)
def test_no_curve_descends_in_a_bounded_model(document):
    assert not falls_for_ever(system_of(document))


def test_an_equality_removes_a_variable_but_not_its_bounds():
    problem = unrolled(static("x*y", ["3*x + y**2 == 1"], x=(0, 1), y=()))
    assert (len(problem.unknowns), len(problem.inequalities), problem.equalities) == (1, 2, ())
    assert problem.controls(np.array([0.5]), 1).ravel().tolist() == [float(Fraction(1, 4)), 0.5]


ALONE = ["abs(sin(5*#))", "-#**2", "sqrt(# + 1)", "floor(2*#)", "1/(# + 2.5)", "#**3", "log(#)", "where(# > 0.3, 1, #)"]


@pytest.mark.parametrize("seed", range(16))
def test_separable_boxes_keep_every_point_under_the_level(seed):
    random = np.random.default_rng(seed)

    def added():
        return " + ".join(f"({random.choice(ALONE).replace('#', name)})" for name in "abcd")

    constraints = ["a + b + c + d >= 1.5", "a**2 >= 0.1", *(f"{added()} <= 3" for _ in range(seed % 3))]
    problem = unrolled(static(added(), constraints, **dict.fromkeys("abcd", (-2, 2))))
    assert Separable.of(problem)
    costs = sampled(problem, points := random.uniform(-2, 2, (4, 200_000)))
    best = np.argsort(costs)[:20]
    search, level = BoxSearch(problem), costs[best[-1]] + 1e-9
    for _ in range(3):
        search.advance(level)
        assert search.bound <= costs.min()
        for point in points[:, best[np.isfinite(costs[best])]].T[:, :, None]:
            assert ((search.lower <= point) & (point <= search.upper)).all(axis=0).any()


def test_pipes_that_share_a_flow_need_few_boxes():
    """At the optimum five run at the kink and one at its limit."""
    optimum = 0.8 + 1.8 - 60 / (270 - 60 - 5 * 60 / 1.8)
    document = static("sum(abs(1.8 - 60/flow))", ["sum(flow) == 270"], flow={"size": 7, "min": 30, "max": 60})
    search = BoxSearch(unrolled(document))
    while search.bound < optimum - 1e-6 and search.count < 20_000:
        search.advance(optimum + 1e-6)
        assert search.bound <= optimum
    assert search.bound == pytest.approx(optimum, abs=2e-6)
