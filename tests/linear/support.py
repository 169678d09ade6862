"""Run the linear method alone, and make random models for it."""

import random
import re
from decimal import Decimal

from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.problem.problem import Problem
from tests.support.helpers import model_from, solved_by


def problem_of(document):
    return Problem(statement_of(source_of(model_from(document))))


def run_alone(document, seconds=20, method="linear", **options):
    return solved_by(method, document, time_limit=seconds, **options)


# {a} and {b} are affine in the state and the controls, {f} is finite, {k} and {c} are numbers. All are exact in floats.
CONSTRUCTS = {
    "abs": "abs({a})",
    "max": "max({a}, {b})",
    "min": "min({a}, {b}, {k})",
    "clip": "clip({a}, -1, 1.5)",
    "where": "where({a} >= {k}, {b}, {c})",
    "strict": "where({a} > {k}, {c}, {b})",
    "equal": "where({a} == {k}, {c}, {b})",
    "logic": "where({a} >= 0 and {f} <= 1 or {b} < {k}, {c}, {a})",
    "interp": "interp({a}, knots, heights)",
    "floor": "floor({a}/2)",
    "ceil": "ceil({a})",
    "modulo": "({a}) % 2",
    "sign": "sign({a})",
    "lookup": "heights[where(u > 0, 2, 0) + where(w > 0, 1, 0)]",
    "table": "2**(2*({f}))/8",
    "product": "({f})*({a})",
    "products": "u*w*({a})",
    "quotient": "({a})/2**abs(2*u)",
    "nested": "abs(max({a}, {k}) - ({f})*min({b}, 1))",
}
CONVEX = {
    "square": "({a})**2",
    "hinge squared": "max({a}, 0)**2",
    "quadratic form": "x*x + x*v + 2*v*v",
    "switched square": "where(w > 0, ({a})**2, ({b})**2/2)",
    "shared square": "(({a})/(w + 2))**2",
    "weighted square": "(u + 2)*max({a}, {k})**2",
    "larger square": "max(({a})**2, {b})",
}
SETS = [[0, 1], [-1, 0, 1], [0, 0.5, 2], [-1, 2], [0, 1, 2]]


class Generator:
    """x is a continuous state, and u and w are finite controls.

    The control v is continuous. In a `pinned` model a constraint ties it to w, so that brute force finds the optimum;
    else brute force tries a few of its values, which gives a plan to beat.
    """

    def __init__(self, seed, names, pinned=True, longest=2):
        self.random, self.names, self.pinned, self.longest = random.Random(seed), names, pinned, longest

    def number(self):
        return self.random.choice([-2, -1, -0.5, 0.5, 1, 1.5, 3])

    def affine(self, names="xuv"):
        terms = [f"{self.number()}*{name}" for name in self.random.sample(names, 2)]
        return f"({' + '.join(terms)} + {self.random.choice([0, 1, -1, 'demand'])})"

    def term(self, convex=False):
        name = self.random.choice([one for one in self.names if convex or one in CONSTRUCTS] or ["abs"])
        parts = {"a": self.affine(), "b": self.affine(), "f": self.affine("uw"), "k": self.random.choice([0, 1])}
        text = (CONSTRUCTS | CONVEX)[name].format(**parts, c=self.number())
        return f"{abs(self.number()) if name in CONVEX else self.number()}*({text})"

    def plain(self):
        pick, horizon = self.random.choice, self.random.choice([1, 2, self.longest])
        limit = f"{self.term(convex=True)} <= {pick([1, 2, 4, 8])}"
        return {
            "horizon": horizon,
            "stage_cost": f"{self.term(convex=True)} + {self.term(convex=True)} + {self.affine()}",
            "terminal_cost": f"{self.number()}*x",
            "constraints": [limit] * pick([0, 1]),
            "parameters": {"demand": [self.number() for _ in range(horizon)]},
            "tables": {"knots": [-2, 0, 1, 3], "heights": [1, -1, 2, 0.5]},
            "states": {
                "x": {"initial": pick([0, 1, 0.5]), "next": f"x/2 + {pick([self.term(), self.affine('uv')])}"}
                | pick([{}, {"min": -3}, {"min": -4, "max": 4}])
            },
            "controls": {"u": {"values": pick(SETS)}, "w": {"values": pick(SETS[:2])}},
        }

    def pair(self):
        """The model for brute force, and the one to solve."""
        document = self.plain()
        solved = document | {"controls": document["controls"] | {"v": {"min": -1, "max": 1}}}
        if not self.pinned:
            return document | {"controls": document["controls"] | {"v": {"values": [-1, 0.25, 1]}}}, solved
        if self.random.random() < 0.3:
            return (document | {"definitions": {"v": "w"}},) * 2
        return document | {"definitions": {"v": "w"}}, solved | {"constraints": [*document["constraints"], "v == w"]}


def in_other_units(document, seed):
    """The same model with its variables, costs and constraints shifted and scaled; and its cost's factor and shift."""
    pick = random.Random(seed).choice
    units = {}
    for name in ("x", *document["controls"]):
        scale = pick([0, 0, -12, -6, -3, 3, 6, 12])
        units[name] = Decimal(pick([0, 0, 1000, 10**6, -(10**9)])).scaleb(scale), Decimal(1).scaleb(scale)

    def text(formula):
        return re.sub(
            rf"\b({'|'.join(units)})\b", lambda found: "(({} - {})/{})".format(found[1], *units[found[1]]), formula
        )

    def declared(name, entries):
        shift, scale = units[name]

        def moved(value):
            return f"{shift} + {scale}*({text(str(value))})"

        return {key: [*map(moved, value)] if key == "values" else moved(value) for key, value in entries.items()}

    factor = pick([1, 1, 1e-12, 1e-6, 1e6, 1e12])
    constant, constraints = factor * pick([0, 0, 1e6]), []
    for constraint in document["constraints"]:
        left, relation, right = re.fullmatch(r"(.*)(<=|==)(.*)", text(constraint)).groups()
        weight = pick([1, 1e-12, 1e12])
        constraints.append(f"{weight}*({left}) {relation} {weight}*({right})")
    changed = {
        "stage_cost": f"{factor}*({text(document['stage_cost'])})",
        "terminal_cost": f"{factor}*({text(document['terminal_cost'])}) + {constant}",
        "constraints": constraints,
        "definitions": {name: text(value) for name, value in document.get("definitions", {}).items()},
        **{key: {name: declared(name, one) for name, one in document[key].items()} for key in ("states", "controls")},
    }
    return document | changed, factor, constant
