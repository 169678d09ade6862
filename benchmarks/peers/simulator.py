"""Run a policy on a model file with noises. It reads the file itself, and imports nothing of the package.

It knows the part of the language that the models here use. Every array has the runs along its last axis.
"""

import ast
import math
import operator
import tomllib
from collections.abc import Callable
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

TOLERANCE, NEGLIGIBLE, STAGES_FOR_AN_AVERAGE = 1e-7, 1e-6, 900
SIGNS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.Pow: operator.pow, ast.MatMult: lambda a, b: (a * b).sum(axis=-2), ast.Or: np.logical_or},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Gt: operator.gt, ast.GtE: operator.ge, ast.LtE: operator.le},
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("where", "abs", "exp", "log", "sqrt", "clip")},
    **{"min": np.minimum, "max": np.maximum, "sum": lambda vector: vector.sum(axis=0)},
}


@cache
def _parsed(text: str) -> Any:
    return ast.parse(text, mode="eval").body


class Plant:
    def __init__(self, path: Path, runs: int, seed: int) -> None:
        self.model, self.runs, self.random = tomllib.loads(path.read_text()), runs, np.random.default_rng(seed)
        self.now: dict[str, Any] = {}
        self.past: dict[str, list[Any]] = {}
        self.stage, self.is_broken = 0, np.zeros(runs, bool)

    def value(self, given: Any) -> Any:
        if isinstance(given, list):
            return np.array(np.broadcast_arrays(*map(self.value, given)))
        if not isinstance(given, ast.AST):
            return self.value(_parsed(given)) if isinstance(given, str) else np.array([float(given)])
        match given:
            case ast.Name(id=name):
                if name in self.now:
                    return self.now[name]
                found = next(
                    self.model[key][name]
                    for key in ("parameters", "tables", "definitions")
                    if name in self.model.get(key, ())
                )
                is_series = isinstance(found, list) and name in self.model.get("parameters", ())
                return self.value(found[self.stage] if is_series else found)
            case ast.BinOp(left=left, op=sign, right=right) | ast.BoolOp(op=sign, values=[left, right]):
                return SIGNS[type(sign)](self.value(left), self.value(right))
            case ast.Compare(left=left, ops=[sign], comparators=[right]):
                return SIGNS[type(sign)](self.value(left), self.value(right))
            case ast.UnaryOp(operand=operand):
                return -self.value(operand)
            case ast.Call(func=ast.Name(id="previous"), args=[ast.Name(id=name), *lag]):
                return self.past[name][-(int(self.value(lag[0])[0]) if lag else 1)]
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return FUNCTIONS[name](*map(self.value, arguments))
            case ast.Subscript(value=base, slice=ast.Slice(lower=lower, upper=upper)):
                return self.value(base)[slice(*(one and int(self.value(one)[0]) for one in (lower, upper)))]
            case ast.Subscript(value=base, slice=index):
                table, places = self.value(base), self.value(index).astype(int)
                return np.take_along_axis(table, places.reshape((1,) * (table.ndim - 1) + (-1,)), axis=0)[0]
        return self.value(given.elts if isinstance(given, ast.List) else given.value)  # type: ignore[attr-defined]

    def draw(self, law: dict[str, Any]) -> Any:
        shape, kind = (
            (*[law["size"]] * ("size" in law), self.runs) if "size" in law else (self.runs,),
            law.get("distribution"),
        )
        number = {
            key: self.value(law[key]) for key in ("mean", "sd", "min", "max", "trials", "probability") if key in law
        }
        if kind == "poisson":
            return np.minimum(self.random.poisson(number["mean"], shape), number.get("max", np.inf))
        if kind == "binomial":
            return self.random.binomial(number["trials"].astype(int), number["probability"], shape) + 0.0
        if kind == "uniform":
            return self.random.uniform(number["min"], number["max"], shape)
        if kind == "normal" and "points" in law:
            points, weights = special.roots_hermitenorm(law["points"])
            return number["mean"] + number["sd"] * self.random.choice(points, shape, p=weights / weights.sum())
        if kind == "normal":
            return self.random.normal(number["mean"], number["sd"], shape)
        values = np.array(law["values"] if "values" in law else law["values_by_stage"][self.stage], float)
        odds = np.cumsum(self.value(law.get("probabilities", [1] * len(values))), axis=0)
        return values[(odds / odds[-1] <= self.random.random(self.runs)).sum(axis=0)].T

    def require(self, left: Any, sign: type, right: Any) -> None:
        misses = {
            ast.LtE: left - right,
            ast.GtE: right - left,
            ast.Eq: abs(left - right),
            ast.NotEq: 1.0 * (left == right),
        }
        self.is_broken |= ~np.atleast_2d(misses[sign] <= TOLERANCE).all(axis=0)

    def take(self, name: str, keys: dict[str, Any], value: Any) -> None:
        self.now[name] = value = np.broadcast_to(value, (*[keys.get("size")] * ("size" in keys), self.runs))
        self.require(value, ast.GtE, keys.get("min", -np.inf))
        self.require(value, ast.LtE, keys.get("max", np.inf))
        if "values" in keys or keys.get("integer"):
            self.require(np.isin(value, keys.get("values", np.rint(value))), ast.Eq, 1)

    def cost(self, policy: Callable[..., dict[str, Any]]) -> Any:
        """Of one stage, after which the states have moved."""
        model, self.now["t"] = self.model, np.array([self.stage + 0.0])
        states, controls, seen = model.get("states", {}), model["controls"], {}
        for is_seen in (True, False):
            for name, law in model["noises"].items():
                if law.get("seen", False) == is_seen:
                    drawn = self.draw(law)
                    self.now |= (
                        named := dict(zip(law["components"], drawn, strict=True))
                        if "components" in law
                        else {name: drawn}
                    )
                    seen |= named
            if is_seen:
                history = {name: [one.T for one in past] for name, past in self.past.items()}
                found = policy(
                    self.stage, {name: self.now[name].T for name in states}, seen=seen, history=history or None
                )
                for name, keys in controls.items():
                    self.take(
                        name,
                        keys,
                        np.array([np.broadcast_to(found[f"{name}[{at}]"], self.runs) for at in range(keys["size"])])
                        if "size" in keys
                        else found[name],
                    )
        for rule in map(_parsed, model.get("constraints", ())):
            sides = list(map(self.value, [rule.left, *rule.comparators]))
            for left, sign, right in zip(sides, rule.ops, sides[1:], strict=False):
                self.require(left, type(sign), right)
        cost, following = (
            self.value(model["stage_cost"]),
            {name: self.value(keys["next"]) for name, keys in states.items()},
        )
        self.past = {name: [*past[1:], self.now[name]] for name, past in self.past.items()}
        for name, keys in states.items():
            self.take(name, keys, following[name])
        self.stage += 1
        return cost


def simulate(path: Path, policy: Callable[..., dict[str, Any]], runs: int, seed: int = 0) -> tuple[float, float, int]:
    """The mean objective, its standard error, and the number of runs that broke a limit."""
    plant = Plant(path, runs, seed)
    model, discount = plant.model, float(plant.value(plant.model.get("discount", 1))[0])
    for name, keys in model.get("states", {}).items():
        plant.take(
            name,
            keys,
            plant.draw(keys["initial"]) if isinstance(keys["initial"], dict) else plant.value(keys["initial"]),
        )
    for name, keys in (one for one in model["controls"].items() if "before" in one[1]):
        plant.past[name] = [np.full((*[keys.get("size")] * ("size" in keys), runs), keys["before"] + 0.0)] * 4
    if model.get("average"):
        weights = np.repeat([0, 1.5 / STAGES_FOR_AN_AVERAGE], np.array([1, 2]) * STAGES_FOR_AN_AVERAGE // 3)
    else:
        weights = discount ** np.arange(
            math.log(NEGLIGIBLE, discount) if model["horizon"] == "infinite" else model["horizon"]
        )
    costs = reduce(lambda total, weight: total + weight * plant.cost(policy), weights, np.zeros(runs))
    return float(costs.mean()), float(costs.std(ddof=1) / math.sqrt(runs)), int(plant.is_broken.sum())
