"""Small random sparse problems, with optima found without the package."""

import itertools

import numpy as np
from scipy.optimize import minimize

from momentsdp.frontend.loading import from_document
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.lowering.sparse.pattern import Recipe
from momentsdp.lowering.sparse.relaxation import SparseRelaxation
from momentsdp.lowering.sparse.unrolled import unroll
from momentsdp.problem.problem import Problem
from momentsdp.proof.outcome import solve_relaxation
from momentsdp.resources import Clock

SETS = ([0, 1], [-1, 1], [0.1, 0.7], [-1, 0, 1], [0.3, 1, 2.5], [-2, -1, 1, 3])


def model(**document):
    return from_document({"horizon": 1, **document}, None)


def relaxation_of(stated, **recipe):
    problem, clock = Problem(statement_of(source_of(stated))), Clock()
    return SparseRelaxation(problem, unroll(problem, problem.declared_box(), clock), Recipe(**recipe), clock)


def solved(relaxation, solver="auto"):
    return solve_relaxation(relaxation, solver, Clock())


def polynomial(random, count, degree, terms, even=False):
    """As text, each term in up to three neighbouring variables."""
    parts = []
    for _ in range(terms):
        first, power = (
            random.integers(count),
            2 * random.integers(1, degree // 2 + 1) if even else random.integers(degree) + 1,
        )
        factors = (first + random.integers(3, size=power)) % count
        parts.append("*".join([f"({random.normal():.2f})", *(f"x{index}" for index in factors)]))
    return " + ".join(parts)


class Static:
    """`kind` is "finite", "box" or "mixed". The constraints hold at a random point, so there is a plan."""

    def __init__(self, seed, kind, count=5, degree=4):
        random = np.random.default_rng(seed)
        self.domains = []
        for index in range(count):
            low = round(random.uniform(-2, 0.5), 1)
            is_finite = kind == "finite" or (kind == "mixed" and index % 2)
            sets = {"values": SETS[random.integers(len(SETS))]}
            self.domains.append(sets if is_finite else {"min": low, "max": round(low + random.uniform(0.5, 3), 1)})
        self.cost = polynomial(random, count, degree, 3 * count)
        self.inside = [
            random.choice(one["values"]) if "values" in one else random.uniform(one["min"], one["max"])
            for one in self.domains
        ]
        self.constraints = []
        for terms in random.integers(2, 7, size=random.integers(3)):
            text = polynomial(random, count, 2, terms)
            self.constraints.append(f"{text} - ({self.value(text, self.inside) - 0.203:.3f})")
        self.model = model(
            stage_cost=self.cost,
            constraints=[f"{text} >= 0" for text in self.constraints],
            controls={f"x{index}": domain for index, domain in enumerate(self.domains)},
        )

    def value(self, text, point):
        return eval(text, {f"x{index}": value for index, value in enumerate(point)})

    def best(self):
        """Exact for finite variables; else the best of a grid, polished, so at least the optimum."""
        axes = [one.get("values") or np.linspace(one["min"], one["max"], 7) for one in self.domains]
        points = np.array([self.inside, *itertools.product(*axes)]).T
        feasible = np.all(
            [np.ones(points.shape[1]), *(self.value(text, points) >= 0 for text in self.constraints)], axis=0
        )
        costs = np.where(feasible, self.value(self.cost, points), np.inf)
        start = points[:, costs.argmin()]
        bounds = [
            (x, x) if "values" in one else (one["min"], one["max"]) for x, one in zip(start, self.domains, strict=True)
        ]
        conditions = [
            {"type": "ineq", "fun": lambda x, text=text: self.value(text, x) - 1e-8} for text in self.constraints
        ]
        x = minimize(lambda x: self.value(self.cost, x), start, bounds=bounds, constraints=conditions, method="SLSQP").x
        x = np.clip(x, *np.transpose(bounds))
        polished = self.value(self.cost, x) if all(self.value(text, x) >= 0 for text in self.constraints) else np.inf
        return min(costs.min(), polished)


def cut_problem(count, seed, density=0.5):
    """The model, and its weights."""
    random = np.random.default_rng(seed)
    weights = np.triu(random.integers(1, 9, (count, count)) * (random.random((count, count)) < density), 1)
    weights = weights + weights.T
    controls = {"x": {"size": count, "values": [0, 1]}}
    return model(sense="max", stage_cost="x @ W @ (1 - x)", controls=controls, tables={"W": weights.tolist()}), weights


def largest_cut(weights):
    sides = (np.arange(2 ** (len(weights) - 1))[:, None] >> np.arange(len(weights)) & 1).astype(float)
    return ((sides @ weights) * (1 - sides)).sum(axis=1).max()


def rosenbrock(count, **more):
    cost = "1 + sum(100*(x[1:] - x[:-1]**2)**2 + (1 - x[1:])**2)"
    return model(stage_cost=cost, controls={"x": {"size": count}}, **more)


def rooms(count=3, horizon=3):
    return model(
        horizon=horizon,
        stage_cost="price*sum(valve) + sum((T - 20)**2)",
        terminal_cost="sum((T - 20)**2)",
        parameters={"price": [1 + stage % 3 / 2 for stage in range(horizon)]},
        tables={"left": [0, *range(count - 1)]},
        states={
            "T": {
                "size": count,
                "initial": [18 + room % 3 * 1.3 for room in range(count)],
                "min": 15,
                "max": 25,
                "next": "T + 0.1*(T[left] - T) + 0.06*(t - T) + 0.07*valve*(55 - T)",
            }
        },
        controls={"valve": {"size": count, "values": [0, 1]}},
    )
