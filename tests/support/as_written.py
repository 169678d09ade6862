"""The whole model language, read by Python's own parser and run on NumPy floats, with nothing from the package.

A plan maps each name ("u", "x[0]") to its list of values. Only the decisions are read: the controls, the [variables]
and the first value of each state whose start is chosen. There are no helper states: memory looks back along the plan.
"""

import ast
import csv
import itertools
import math
from contextlib import suppress
from functools import cache, reduce
from pathlib import Path
from types import GeneratorType

import numpy as np

TOLERANCE = 1e-9
RELATIONS = {"Lt": np.less, "LtE": np.less_equal, "Eq": np.equal, "NotEq": np.not_equal}
RELATIONS |= {"Gt": np.greater, "GtE": np.greater_equal}


class Infeasible(Exception):
    pass


def _reduction(pairwise, whole, empty=None):
    def apply(*values):
        if len(values) == 1 and not isinstance(values[0], GeneratorType):
            return whole(values[0])
        items = list(values[0]) if len(values) == 1 else values
        return reduce(pairwise, items) if items else empty

    return apply


def _at(base, key):
    def whole(one):
        if isinstance(one, slice):
            return slice(*(end if end is None else round(end) for end in (one.start, one.stop, one.step)))
        return np.rint(one).astype(int)

    try:
        return base[tuple(map(whole, key if isinstance(key, tuple) else [key]))]
    except IndexError:
        return math.nan


FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "sign", "floor")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "ceil", "clip", "interp", "where")},
    "sum": _reduction(np.add, np.sum, 0),
    "prod": _reduction(np.multiply, np.prod, 1),
    "min": _reduction(np.minimum, np.min),
    "max": _reduction(np.maximum, np.max),
    "range": lambda *ends: np.arange(*map(round, ends), dtype=float),
    "at": _at,
    "array": lambda items: np.array(items, float),
    "number": np.float64,
    "And": lambda *tests: reduce(np.logical_and, tests) * 1.0,
    "Or": lambda *tests: reduce(np.logical_or, tests) * 1.0,
    **{name: lambda left, right, holds=holds: holds(left, right) * 1.0 for name, holds in RELATIONS.items()},
}


def _call(name, *arguments):
    return ast.Call(ast.Name(f"_{name}", ast.Load()), list(arguments), [])


class _ByElement(ast.NodeTransformer):
    """Functions get names of their own, lists become arrays, and conditions go by element."""

    def visit_Call(self, node):
        first, *rest = map(self.visit, node.args)
        if node.func.id in ("previous", "total", "peak", "start"):
            first = ast.Lambda(ast.arguments([], [], None, [], [], None, []), first)
        return _call(node.func.id, first, *rest)

    def visit_Constant(self, node):
        return _call("number", node)

    def visit_List(self, node):
        return _call("array", self.generic_visit(node))

    visit_ListComp = visit_List

    def visit_Subscript(self, node):
        return _call("at", self.visit(node.value), self.visit(node.slice))

    def visit_Slice(self, node):
        ends = (self.visit(end) if end else ast.Constant(None) for end in (node.lower, node.upper, node.step))
        return _call("slice", *ends)

    def visit_BoolOp(self, node):
        return _call(type(node.op).__name__, *map(self.visit, node.values))

    def visit_Compare(self, node):
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        return _call("And", *(_call(type(op).__name__, *sides[at : at + 2]) for at, op in enumerate(node.ops)))


class _AsExcesses(ast.NodeTransformer):
    """A constraint as the largest amount by which any of its relations is broken."""

    def visit_Compare(self, node):
        sides = [ast.unparse(side) for side in (node.left, *node.comparators)]
        forms = {ast.LtE: "({0}) - ({1})", ast.GtE: "({1}) - ({0})", ast.Eq: "abs(({0}) - ({1}))"}
        links = [forms[type(op)].format(*sides[at : at + 2]) for at, op in enumerate(node.ops)]
        return _parsed(f"max([{', '.join(f'max([{link}])' for link in links)}])").body


def _parsed(text):
    return ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")


@cache
def _compiled(text, as_excess=False):
    tree = _AsExcesses().visit(_parsed(text)) if as_excess else _parsed(text)
    return compile(ast.fix_missing_locations(_ByElement().visit(tree)), "<model>", "eval")


class _Names(dict):
    def __init__(self, find, functions):
        super().__init__({f"_{name}": function for name, function in functions.items()})
        self.find = find

    def __missing__(self, name):
        return self.find(name)


class AsWritten:
    """`folder` holds the CSV files that the document names."""

    def __init__(self, document, folder=Path(), tolerance=TOLERANCE):
        self.document, self.horizon, self.tolerance = document, document["horizon"], tolerance
        self.states, self.controls, self.variables = (
            document.get(key, {}) for key in ("states", "controls", "variables")
        )
        self.domains = self.states | self.controls | self.variables
        self.sign = -1 if document.get("sense") == "max" else 1
        self.t, self.paths, self.within = 0, {}, {}
        over_time = {"previous": self._previous, "start": lambda what: self._at_stage(0, what), "slice": slice}
        over_time |= {"total": lambda what: sum(self._stages(what)), "peak": lambda what: np.max(self._stages(what), 0)}
        self.names = _Names(self._find, FUNCTIONS | over_time)
        self.tables, self.series = (
            {
                name: self._data(one, folder)
                for name, one in document.get(key, {}).items()
                if isinstance(one, list | dict)
            }
            for key in ("tables", "parameters")
        )

    def _data(self, given, folder):
        if isinstance(given, list):
            return self.value(given)
        with open(folder / given["csv"], newline="") as stream:
            rows = list(csv.DictReader(stream))
        table = np.array([[row[name] for name in given.get("columns") or [given["column"]]] for row in rows], float)
        return table if "columns" in given else table[:, 0]

    def value(self, given, as_excess=False):
        if isinstance(given, list):
            return np.array([self.value(item) for item in given], float)
        if not isinstance(given, str) or given in ("inf", "-inf"):
            return np.float64(given)
        given = self.document.get("definitions", {}).get(given, given) if as_excess else given
        with np.errstate(all="ignore"):
            return eval(_compiled(given, as_excess), self.names, self.names)

    def _find(self, name):
        if name in self.within:
            return self.within[name]
        if name in self.variables:
            return self.paths[name][0]
        if name in self.paths:
            return (
                self.paths[name][self.t] if self.t >= 0 else self._history(name)[max(self.t, -len(self._history(name)))]
            )
        for owner, domain in self.controls.items():
            if name in domain.get("components", ()):
                return self._find(owner)[domain["components"].index(name)]
        if name in self.series:
            return self.series[name][self.t]
        if name in ("t", "pi"):
            return np.float64(self.t if name == "t" else math.pi)
        for key in ("definitions", "parameters"):
            if name in self.document.get(key, {}):
                return self.value(self.document[key][name])
        return self.tables[name]

    def _at_stage(self, stage, what):
        saved, (self.t, self.within) = (self.t, self.within), (stage, {})
        try:
            return what()
        finally:
            self.t, self.within = saved

    def _stages(self, what):
        return [self._at_stage(stage, what) for stage in range(self.horizon)]

    def _previous(self, what, lag=1):
        if np.ndim(lag):
            return np.array([self._previous(what, one)[at] for at, one in enumerate(lag)])
        return self._at_stage(self.t - round(lag), what) if lag else what()

    def shape(self, name):
        domain = self.domains[name]
        if "components" in domain:
            return (len(domain["components"]),)
        return (round(self.value(domain["size"])),) if "size" in domain else ()

    def elements(self, name):
        """The names in a plan."""
        domain, shape = self.domains[name], self.shape(name)
        return domain.get("components") or ([f"{name}[{at}]" for at in range(*shape)] if shape else [name])

    def _spread(self, name, given):
        return np.broadcast_to(self.value(given), self.shape(name))

    def _history(self, name):
        before, shape = self.value(self.domains[name]["before"]), self.shape(name)
        return before if np.ndim(before) > len(shape) else np.broadcast_to(before, (1, *shape))

    def _is_same(self, name, first, second):
        miss = np.asarray(first - second)
        miss = (miss + math.pi) % (2 * math.pi) - math.pi if self.domains[name].get("angle") else miss
        return np.abs(miss) <= self.tolerance * (1 + np.abs(second))

    def _listed(self, name):
        domain = self.domains[name]
        listed = domain["values_by_stage"][self.t] if "values_by_stage" in domain else domain.get("values")
        return listed and self.value(listed)

    def _settled(self, name, value):
        """The value, moved onto its set if it has one."""
        domain, listed = self.domains[name], self._listed(name)
        if listed is not None:
            same = self._is_same(name, value if "components" in domain else np.asarray(value)[..., None], listed)
            same = same.all(axis=-1) if "components" in domain else same
            inside, value = same.any(axis=-1), listed[same.argmax(axis=-1)]
        else:
            low, high = self.value(domain.get("min", "-inf")), self.value(domain.get("max", "inf"))
            slack = self.tolerance * (1 + np.abs(value))
            inside = (low - slack <= value) & (value <= high + slack)
            if domain.get("integer"):
                inside, value = inside & self._is_same(name, value, np.rint(value)), np.rint(value)
        if not np.all(inside):
            raise Infeasible(f"{name} is outside its domain at t = {self.t}")
        return value

    def _require(self, key):
        given = self.document.get(key, [])
        for relation in [given] if isinstance(given, str) else given:
            if not np.max(self.value(relation, as_excess=True)) <= self.tolerance:
                raise Infeasible(f"{relation} fails at t = {self.t}")

    def _integrated(self):
        """The states that have a rate at the end of the stage, and the running cost on the way."""
        names = [name for name, state in self.states.items() if "rate" in state]
        point, count = [self._find(name) for name in names] + [0.0], round(self.value(self.document.get("substeps", 1)))
        h = self.value(self.document.get("step", 0)) / count

        def slopes(share=0, along=None):
            moved = [x + share * h * k for x, k in zip(point, along, strict=True)] if along else point
            self.within = dict(zip(names, moved, strict=False))
            rates = [self._spread(name, self.states[name]["rate"]) for name in names]
            return [*rates, np.sum(self.value(self.document.get("running_cost", 0)))]

        for _ in range(count if "step" in self.document else 0):
            mean = k1 = slopes()
            if self.document.get("integrator", "rk4") == "rk4":
                k2 = slopes(0.5, k1)
                k3 = slopes(0.5, k2)
                mean = [(a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(k1, k2, k3, slopes(1, k3), strict=True)]
            point = [x + h * k for x, k in zip(point, mean, strict=True)]
        self.within = {}
        return dict(zip(names, point, strict=False)), point[-1]

    def _require_dwells(self, name):
        domain, shape = self.controls[name], self.shape(name)
        past = list(self._history(name)) if "before" in domain else []
        for at in [...] if "components" in domain else np.ndindex(shape):
            limit = {
                key: np.max(self._spread(name, domain[key])[at]) if key in domain else default
                for key, default in (("min_up", 0), ("min_down", 0), ("min_dwell", 0), ("max_switches", math.inf))
            }
            values = [np.asarray(row)[at] for row in (*past, *self.paths[name])]
            changes = [k for k in range(1, len(values)) if not self._is_same(name, values[k], values[k - 1]).all()]
            if sum(k >= len(past) for k in changes) > limit["max_switches"]:
                raise Infeasible(f"{name} switches too often")
            for began, ended in itertools.pairwise(changes):
                least = max(limit["min_dwell"], limit["min_up" if np.all(values[began] == 1) else "min_down"])
                if ended >= len(past) and ended - began < least:
                    raise Infeasible(f"{name} switches too soon at t = {ended - len(past)}")

    def _is_chosen(self, name):
        return name in self.variables or (name in self.states and "initial" not in self.states[name])

    def replay(self, plan):
        """The cost, and the plan with its states; or `Infeasible`."""
        self.t, self.within, self.paths = 0, {}, {}
        for name in self.domains:
            if name in self.states and not self._is_chosen(name):
                self.paths[name] = [self._spread(name, self.states[name]["initial"])]
                continue
            count = self.horizon if name in self.controls else 1
            columns = np.array([plan[element][:count] for element in self.elements(name)], float)
            self.paths[name] = list(columns.T.reshape(count, *self.shape(name)))
        for name in self.states | self.variables:
            self.paths[name][0] = self._settled(name, self.paths[name][0])
        for name, domain in self.controls.items():
            if domain.keys() & {"min_up", "min_down", "min_dwell", "max_switches"}:
                self._require_dwells(name)
        cost = sum(self._stage() for _ in range(self.horizon))
        self._require("terminal_constraints")
        for name, state in self.states.items():
            if state.get("periodic") and not self._is_same(name, self.paths[name][-1], self.paths[name][0]).all():
                raise Infeasible(f"{name} does not end where it starts")
        cost += np.sum(self.value(self.document.get("terminal_cost", 0)))
        return float(cost), {
            element: column.tolist()
            for name, path in self.paths.items()
            for element, column in zip(self.elements(name), np.reshape(path, (len(path), -1)).T, strict=True)
        }

    def _stage(self):
        for name in self.controls:
            self._settled(name, self.paths[name][self.t])
        self._require("constraints")
        following, cost = self._integrated()
        following |= {name: self._spread(name, state["next"]) for name, state in self.states.items() if "next" in state}
        cost += np.sum(self.value(self.document.get("stage_cost", 0)))
        self.t += 1
        for name, value in following.items():
            self.paths[name].append(self._settled(name, value))
        return cost

    def cost_of(self, plan):
        """Replay a returned plan; fails unless it is feasible and its states are the ones that follow."""
        cost, replayed = self.replay(plan)
        for name in self.states:
            for element in self.elements(name):
                miss = np.subtract(plan[element], replayed[element])
                miss = np.sin(miss / 2) if self.states[name].get("angle") else miss
                assert (np.abs(miss) <= 1e-7 * (1 + np.abs(replayed[element]))).all(), element
        return cost

    def _options(self, name, stage):
        """Every value of a finite decision, each as a row of its elements."""
        self.t, domain = stage, self.domains[name]
        if (listed := self._listed(name)) is not None:
            members = list(dict.fromkeys(map(tuple, listed.reshape(len(listed), -1).tolist())))
            return (
                members
                if "components" in domain
                else list(itertools.product([one[0] for one in members], repeat=len(self.elements(name))))
            )
        ends = zip(*(np.ravel(self._spread(name, domain[key])) for key in ("min", "max")), strict=True)
        assert domain.get("integer"), f"{name} is not finite"
        return list(itertools.product(*(range(math.ceil(low), math.floor(high) + 1) for low, high in ends)))

    def plans(self):
        """Every feasible plan, as (cost, plan), if all decisions are finite. Ranges may use the [variables]."""
        found = []
        for design in itertools.product(*(self._options(name, 0) for name in self.variables)):
            fixed = [(name, row) for name, row in zip(self.variables, design, strict=True)]
            self.paths = {name: [np.reshape(row, self.shape(name))] for name, row in fixed}
            slots = [(name, 0) for name in self.states if self._is_chosen(name)]
            slots += [(name, stage) for name in self.controls for stage in range(self.horizon)]
            for rows in itertools.product(*[self._options(*slot) for slot in slots]):
                plan = {}
                for name, row in [*fixed, *zip((name for name, _ in slots), rows, strict=True)]:
                    for element, value in zip(self.elements(name), row, strict=True):
                        plan.setdefault(element, []).append(value)
                with suppress(Infeasible):
                    found.append(self.replay(plan))
        return found

    def optimum(self):
        costs = [self.sign * cost for cost, _ in self.plans()]
        return self.sign * min(costs) if costs else None
