"""Give a noise its outcomes and their probabilities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import ONE, ZERO, Node, add, call, maximum
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arrays import Floats
from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import nearest, whole_value
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.declarations import Declaration
from momentsdp.frontend.model.scope import Scope, location_and_scale
from momentsdp.frontend.model.statement import FiniteSets, Formula, Interval, Noise, Odds, Statement, Variable
from momentsdp.frontend.model.undefined import finite_value
from momentsdp.frontend.model.written import leaves
from momentsdp.frontend.passes.domains import listed_members
from momentsdp.frontend.passes.stage_values import by_stage

SUM_TOLERANCE, POISSON_TAIL = 1e-9, 1e-12
MOST_POINTS, MOST_FORMULAS = 200, 600
POINTS_TESTED = 4096


def listed_law(
    declaration: Declaration, stages: int, scope: Scope, allowed: frozenset[str]
) -> tuple[FiniteSets, list[Odds]]:
    """A repeated value counts each time. One that is sure to have no chance is left out."""
    lists, index, written = listed_members(declaration, stages, scope)
    given, key = declaration.formulas.get("probabilities"), f"{declaration.key}.probabilities"
    rows: list[Any] = [None]
    if given is not None:
        is_by_stage = isinstance(given, tuple) and all(isinstance(one, tuple) for one in given)
        rows = [scope.workshop.array(scope.evaluate(one)) for one in (given if is_by_stage else [given])]  # type: ignore[union-attr, arg-type]
        if len(rows) not in (1, stages):
            raise ModelError(f"{key}: it has {len(rows)} lists, but the horizon needs {stages}")
        for node in (one for row in rows for one in row.flat):
            scope.restricted(Formula(key, next(leaves(given)).text, node), allowed)
    pairs, index = np.unique(index * len(rows) + np.arange(stages) % len(rows), return_inverse=True)
    sets, odds = [], list[Odds]()
    for members, row in ((lists[pair // len(rows)], rows[pair % len(rows)]) for pair in pairs.tolist()):
        distinct, places = np.unique(members, axis=0, return_inverse=True)
        if row is not None and row.shape != (len(members),):
            raise ModelError(f"{key}: it has the shape {row.shape}, but there are {len(members)} values")
        if row is not None and any(one.names for one in row):
            sets.append(distinct)
            odds.append(tuple(add(*row[places.ravel() == at]) for at in range(len(distinct))))
            continue
        weights = np.ones(len(members)) / len(members) if row is None else np.array(list(map(nearest, row)))
        if fault := odds_fault(weights[:, None])[1]:
            raise ModelError(f"{key}: {fault}")
        weights = np.bincount(places.ravel(), weights) / math.fsum(weights)
        sets.append(distinct[weights > 0])
        odds.append(weights[weights > 0])
    return FiniteSets(sets, index, written), odds


def odds_fault(odds: Floats, errors: Any = 0.0) -> tuple[int, str]:
    """For (outcomes, points): the first point at which these are no probabilities, and why; or no reason."""
    is_negative, totals = (odds < -errors).any(axis=0), odds.sum(axis=0)
    at = int(np.argmax(is_wrong := is_negative | ~(np.abs(totals - 1) <= SUM_TOLERANCE)))
    if not is_wrong[at]:
        return at, ""
    if is_negative[at]:
        return at, f"the probability {odds[:, at].min():.10g} is negative"
    return at, f"the probabilities add up to {totals[at]:.12g}, not 1" if np.isfinite(
        totals[at]
    ) else "a probability has no value"


def named_law(
    declaration: Declaration, name: str, given: Mapping[str, Formula], stages: int, series: Mapping[str, Numbers]
) -> Noise:
    """`name` is that of a standard noise if a continuous law's numbers are not constant."""
    key, kind, is_seen = declaration.key, declaration.distribution, "seen" in declaration.flags
    data = {word: _by_stage(one, series, stages) for word, one in given.items() if one.expr.names <= {"t", *series}}
    for word, least, most in (("sd", 0, np.inf), ("trials", 0, limits.SET_SIZE), ("probability", 0, 1)):
        _require_between(given, data, word, least, most, is_whole=word == "trials")
    if kind in ("normal", "uniform"):
        if kind == "uniform" and data.keys() >= {"min", "max"} and (data["min"] > data["max"]).any():
            raise ModelError(f"{key}: its min is above its max")
        return _continuous(declaration, name, given, stages)
    _require_between(given, data, "mean", 0, limits.SET_SIZE / 2, is_whole=False)
    _require_between(given, data, "max", 0, np.inf, is_whole=True)
    if data.keys() != given.keys():
        odds = _varying_odds(key, given, data)
        domain = FiniteSets([np.arange(len(odds) + 0.0)[:, None]], np.zeros(stages, np.intp))
        return Noise(key, Variable(name, (name,), domain, False), is_seen, (odds,), is_named=True)
    rows, index = np.unique(np.array(list(data.values())).T, axis=0, return_inverse=True)
    weights = [_counted_odds(dict(zip(data, row, strict=True))) for row in rows]
    limits.require_within(key, "the total size of its distinct laws", sum(map(len, weights)), limits.ALL_SETS_SIZE)
    domain = FiniteSets([np.flatnonzero(one)[:, None] + 0.0 for one in weights], index.ravel())
    return Noise(key, Variable(name, (name,), domain, False), is_seen, tuple(one[one > 0] for one in weights))


def _by_stage(formula: Formula, series: Mapping[str, Numbers], stages: int) -> Floats:
    if not formula.expr.names:
        return np.full(stages, finite_value(formula))
    return by_stage(formula.expr, series, stages)


def _require_between(given: Any, data: Any, word: str, least: float, most: float, is_whole: bool) -> None:
    values = data.get(word, np.zeros(0))
    if (is_wrong := ~((values >= least) & (values <= most)) | (is_whole & (values % 1 != 0))).any():
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,.0f}"
        found = f"{quote(given[word].text)} is {values[is_wrong][0]:g}"
        raise ModelError(f"{given[word].key}: expected a {'whole ' * is_whole}number {span}, but {found}")


def _counted_odds(numbers: Mapping[str, float]) -> Floats:
    """Of 0, 1, 2, ... One that is possible but underflows keeps the least positive float."""
    from scipy import special, stats

    if "trials" in numbers:
        odds = stats.binom.pmf(np.arange(numbers["trials"] + 1), int(numbers["trials"]), numbers["probability"])
        return np.maximum(odds, 5e-324 * (0 < numbers["probability"] < 1))
    mean = numbers["mean"]
    counts = np.arange(min(numbers.get("max", mean + 12 * math.sqrt(mean) + 40), limits.SET_SIZE) + 1)
    tails = special.pdtrc(counts, mean)
    last = len(counts) - 1 if "max" in numbers else int(np.argmax(tails <= POISSON_TAIL))
    odds = np.append(stats.poisson.pmf(counts[:last], mean), tails[last - 1] if last else 1.0)
    return np.maximum(odds / math.fsum(odds), 5e-324 * (mean > 0))


def _varying_odds(key: str, given: Mapping[str, Formula], data: Mapping[str, Floats]) -> tuple[Node, ...]:
    """As formulas. `most` is the largest number of trials."""
    count = whole_value(given["most" if "trials" in given else "max"].expr) if given.keys() & {"most", "max"} else None
    if count is None:
        needs = "'trials' with a bounded range" if "trials" in given else "a constant 'max'"
        raise ModelError(f"{key}: a law that depends on variables needs {needs}")
    limits.require_within(key, "the number of outcomes that depend on variables", count, MOST_FORMULAS)
    if "trials" in given:
        trials, chance = given["trials"].expr, given["probability"].expr
        ways = [ONE]
        for k in range(count):
            ways.append(ways[-1] * (maximum(trials - k, 0) / (k + 1)))
        return tuple(one * chance**k * (1 - chance) ** maximum(trials - k, 0) for k, one in enumerate(ways))
    mean, terms = given["mean"].expr, [call("exp", -given["mean"].expr)]
    for k in range(count):
        terms.append(terms[-1] * (mean / (k + 1)))
    return (*terms[:-1], maximum(1 - add(*terms[:-1]), terms[-1]))  # the second keeps a tiny tail from cancelling


def _continuous(declaration: Declaration, name: str, given: Mapping[str, Formula], stages: int) -> Noise:
    from scipy import special

    is_normal, numbers = declaration.distribution == "normal", {word: one.expr for word, one in given.items()}
    shift, scale = location_and_scale(numbers)
    is_standard = bool(shift.names or scale.names)
    centre, radius = (0.0, 1.0) if is_standard else (nearest(shift), nearest(scale))
    odds: tuple[Odds, ...] = ()
    domain: Any = Interval(np.full(stages, -np.inf), np.full(stages, np.inf))
    if "points" in given or radius == 0:
        count = whole_value(numbers.get("points", ONE))
        if count is None or not 1 <= count <= MOST_POINTS:
            wanted = f"a whole number from 1 to {MOST_POINTS}, not {quote(given['points'].text)}"
            raise ModelError(f"{given['points'].key}: expected {wanted}")
        points, weights = (special.roots_hermitenorm if is_normal else special.roots_legendre)(count if radius else 1)
        domain = FiniteSets([(centre + radius * points)[:, None] + 0.0], np.zeros(stages, np.intp))
        odds = (weights / math.fsum(weights),)
    elif not is_normal:
        ends = (-ONE, ONE) if is_standard else (numbers["min"], numbers["max"])
        domain = Interval(np.full(stages, nearest(ends[0])), np.full(stages, nearest(ends[1])), ends)
    noise = Noise(declaration.key, Variable(name, (name,), domain, False), "seen" in declaration.flags, odds)
    return replace(noise, location=(ZERO, ONE) if is_standard else (shift, scale), is_normal=is_normal)


def require_odds(statement: Statement) -> None:
    """Test the probabilities that are formulas on the declared domains, where the constraints allow."""
    random, owners = np.random.default_rng(0), (*statement.states, *statement.controls)
    for noise in statement.noises:
        domain: Any = noise.variable.domain
        for which, odds in enumerate(noise.odds):
            if not isinstance(odds, tuple):
                continue
            read = reduce(frozenset.union, (one.names for one in odds))
            stages = np.resize(np.flatnonzero(domain.index == which), max(POINTS_TESTED, statement.horizon))
            values = {"t": stages + 0.0, **{name: one.floats[stages] for name, one in statement.series.items()}}
            for owner in (one for one in owners if not read.isdisjoint(one.names)):
                values |= dict(zip(owner.names, _some_values(owner, stages, random), strict=True))
            found = np.array([np.broadcast_to(evaluate(one, values), stages.shape) for one in odds])
            is_allowed = np.isfinite(found).all(axis=0) | (read <= {"t", *statement.series})
            for rule in (one for one in statement.constraints if not one.expr.names.isdisjoint(read)):
                margin = evaluate(rule.expr, values) if rule.expr.names <= values.keys() else -1.0
                is_allowed &= margin == 0 if rule.equality else margin >= 0
            if is_allowed.any() and (fault := odds_fault(found[:, is_allowed], 1e-12))[1]:
                raise odds_error(noise, fault[1], {name: values[name][is_allowed][fault[0]] for name in read})


def odds_error(noise: Noise, fault: str, point: Mapping[str, float]) -> ModelError:
    at = ", ".join(f"{spoken_name(name)} = {value:g}" for name, value in sorted(point.items()))
    return ModelError(f"{noise.key}{'' if noise.is_named else '.probabilities'}: {fault} at {at}")


def _some_values(owner: Any, stages: Any, random: np.random.Generator) -> Sequence[Floats]:
    domain = owner.domain
    if isinstance(domain, FiniteSets):
        members = np.concatenate(domain.sets)
        sizes = np.array(list(map(len, domain.sets)))
        return list(
            members[(np.cumsum(sizes) - sizes)[domain.index[stages]] + random.integers(sizes[domain.index[stages]])].T
        )
    start = nearest(owner.initial) if hasattr(owner, "initial") else np.nan
    if not isinstance(domain, Interval):
        return [random.uniform(-np.pi, np.pi, len(stages))]
    with np.errstate(invalid="ignore"):
        values = domain.lower[stages] + random.random(len(stages)) * (domain.upper - domain.lower)[stages]
    return [np.where(np.isfinite(values), np.rint(values) if domain.integer else values, start)]
