"""The method's three steps, worked for the user's own model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy.simplify.fu import TR8

from momentsdp.arithmetic.nodes import Node
from momentsdp.frontend.algebra.lagrange import exact_members, is_compact, vanishing_coefficients
from momentsdp.frontend.language.printer import LONGEST_TEXT, spoken_name, to_text
from momentsdp.frontend.language.symbolic import symbol, symbols_of, to_sympy
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import FiniteSets, Variable, is_helper
from momentsdp.frontend.model.statement import Formula as Stated
from momentsdp.frontend.passes.draft import Draft
from momentsdp.frontend.passes.pipeline import draft_of
from momentsdp.lowering.base import Relaxation
from momentsdp.lowering.marginal.forms import LARGEST_DENSE_SET
from momentsdp.problem.problem import largest_set
from momentsdp.reports.matrices import ITEMS_SHOWN, REWRITINGS, Items, matrices
from momentsdp.reports.tables import size_summary
from momentsdp.reports.typesetting import Following, Formula, Mean, Moment, Rate, Section

# What would fill pages is left out.
SETS_SHOWN = 3
MOST_TERMS_SHOWN = 500

ZERO = sympy.S.Zero
INTEGRATORS = {
    "exact": "the matrix exponential",
    "stiff": "the Rosenbrock method RODAS3",
    "rk4": "the classical Runge-Kutta method",
    "euler": "Euler's method",
}


def explain(relaxation: Relaxation, source: Source, sizes: Mapping[str, Any], holds: str) -> list[Section]:
    """The formulas are shown as they stand before the passes, so with the user's own variables and rates.

    `holds` says what is in the SDP besides the model.
    """
    problem, draft = relaxation.problem, draft_of(source)
    variables = [one for one in (*problem.stated.states, *problem.stated.controls) if not is_helper(one.name)]
    heading = f"{problem.stated.name or 'The model'}: {relaxation.title}"
    stages = f"{problem.horizon:,} stages. One is shown; a prime marks the following stage."
    if problem.stated.is_endless:
        weighted = "their long-run mean" if source.average else "weighted by the discount"
        stages = (
            f"No end. One distribution is for t = 0, and one for all later stages, {weighted}; it leads back to itself."
        )
    elif source.discount:
        stages += f" The cost of stage t counts ({source.discount.text})^t times."
    opening = Section(heading, [stages, holds])
    size = Section("Sizes of the SDP", [f"{label}: {text}" for label, text in size_summary(sizes)])
    if relaxation.kind in REWRITINGS:
        return [opening, Section("The rewriting", list(matrices(relaxation, variables))), size]
    return [
        opening,
        Section("Step 1. Polynomials: each finite set is the zeros of one", list(_polynomials(variables))),
        Section("Step 2. Moments: each power becomes an unknown", list(_moments(relaxation, draft, variables))),
        Section("Step 3. Matrices: the moments must come from a distribution", list(matrices(relaxation, variables))),
        size,
    ]


def _rest(items: Sequence[Any], what: str) -> Items:
    if len(items) > ITEMS_SHOWN:
        yield f"{len(items) - ITEMS_SHOWN:,} more {what} are not shown."


def _shown_sets(variable: Variable) -> Iterator[tuple[int, list[sympy.Expr]]]:
    """The first stage and exact members of each set that gets a polynomial."""
    domain = variable.domain
    if isinstance(domain, FiniteSets) and len(variable.names) == 1:
        for which in range(min(len(domain.sets), SETS_SHOWN)):
            if len(domain.sets[which]) <= LARGEST_DENSE_SET:
                yield int(np.argmax(domain.index == which)), exact_members(domain, which)


def _vanishing(variable: Variable, members: list[sympy.Expr]) -> sympy.Expr:
    x, gamma = symbol(variable.names[0]), vanishing_coefficients(members, variable.angle)
    if variable.angle:
        middle = len(members)
        waves = (
            2 * sympy.re(c) * sympy.cos(k * x) - 2 * sympy.im(c) * sympy.sin(k * x)
            for k, c in enumerate(gamma[middle + 1 :], 1)
        )
        polynomial = sympy.Add(sympy.re(gamma[middle]), *waves)
    else:
        polynomial = sympy.Add(*(c * x**power for power, c in enumerate(gamma)))
    if is_compact(members, variable.angle):
        return polynomial
    return polynomial.xreplace(
        {c: sympy.Float(f"{float(c):.10g}") if abs(c) > 1e-25 else ZERO for c in polynomial.atoms(sympy.Float)}
    )


def _polynomials(variables: Sequence[Variable]) -> Items:
    for variable in variables[:ITEMS_SHOWN]:
        domain, name = variable.domain, variable.name
        if not isinstance(domain, FiniteSets):
            yield f"{name} is a continuous {'angle' if variable.angle else 'variable'}, so it needs none."
            continue
        for stage, members in _shown_sets(variable):
            product = f"2 - 2 cos({name} - c)" if variable.angle else f"({name} - c)^2"
            when = f" at t = {stage}" if len(domain.sets) > 1 else ""
            yield f"For {name}{when}, the product of {product} over its {len(members)} values c:"
            yield Formula(symbol(variable.names[0]), "in", sympy.Tuple(*members))
            yield Formula(_vanishing(variable, members), "=", ZERO)
        if len(domain.sets) > SETS_SHOWN:
            yield f"{name} has {len(domain.sets):,} different sets in all."
        if len(variable.names) > 1 or largest_set(variable) > LARGEST_DENSE_SET:
            kind = "vectors" if len(variable.names) > 1 else "values"
            yield f"{name} has {largest_set(variable):,} {kind}. In their Lagrange basis, each has a weight."
    yield from _rest(variables, "variables")


def _term_count(expr: sympy.Expr) -> int:
    """At least the number of terms that expanding takes, or a number above what is shown."""
    counts = [min(_term_count(part), MOST_TERMS_SHOWN + 1) for part in expr.args]
    if expr.is_Pow and expr.exp.is_Integer and expr.exp != 0:
        return math.comb(counts[0] + abs(int(expr.exp)) - 1, counts[0] - 1)
    return math.prod(counts) if expr.is_Mul else max(sum(counts), 1)


def _spoken(node: Node) -> sympy.Expr | None:
    """None if it is too long to show."""
    if len(to_text(node)) > LONGEST_TEXT:
        return None
    return to_sympy(node).xreplace({symbol(name): symbol(spoken_name(name)) for name in node.names if is_helper(name)})


def _expectation(expr: sympy.Expr, variables: Mapping[sympy.Symbol, bool], by_variable: bool) -> sympy.Expr:
    """E[expr], expanded with the parameters left symbolic. `variables` says of each whether it is an angle."""
    if _term_count(expr) > MOST_TERMS_SHOWN:
        return Mean(expr)
    expanded = sympy.expand(expr, power_base=False, power_exp=False, log=False)
    if by_variable and expanded.has(sympy.sin, sympy.cos):
        expanded = sympy.expand(TR8(expanded))
    terms = []
    for term in sympy.Add.make_args(expanded):
        coefficient, rest = term.as_independent(*variables, as_Add=False)
        base, power = rest.as_base_exp()
        if symbols_of(rest).isdisjoint(variables):
            terms.append(term)
        elif by_variable and base in variables and not variables[base] and power.is_Integer and power > 0:
            terms.append(coefficient * Moment(base, power))
        else:
            terms.append(coefficient * Mean(rest))
    return sympy.Add(*terms)


def _moments(relaxation: Relaxation, draft: Draft, variables: Sequence[Variable]) -> Items:
    problem, stated, by_variable = relaxation.problem, draft.statement, relaxation.kind == "marginal"
    names = {symbol(spoken_name(name)): bool(angle) for name, angle in zip(problem.names, problem.angle, strict=True)}
    names |= {symbol(spoken_name(name)): False for name in (*draft.totals, *draft.starts)}

    def mean(formula: Stated, relation: str = "") -> str | Formula:
        if (expr := _spoken(formula.expr)) is None:
            return f"{formula.key}: the mean of {formula.text[:LONGEST_TEXT]}"
        return Formula(_expectation(expr, names, by_variable), relation, ZERO if relation else None, formula.key)

    if by_variable:
        yield "Each variable has its own distribution at each stage, with moments mk(x) = E[x^k]."
    else:
        yield "The states and controls of a stage share one distribution."
    yield f"{'Maximise' if stated.maximize else 'Minimise'} the sum of the stage costs, plus the terminal cost:"
    yield from map(mean, (stated.stage_cost, stated.terminal_cost))
    if (running := draft.running_cost) is not None:
        yield "Each stage also costs the mean of the integral of this over its step:"
        expr = _spoken(running.expr)
        yield f"{running.key}: {running.text[:LONGEST_TEXT]}" if expr is None else Formula(expr, label=running.key)
    yield from _dynamics(relaxation, draft, names)
    for noise in problem.stated.noises[:ITEMS_SHOWN]:
        name, known = spoken_name(noise.variable.name), "the states" + " and the controls" * (not noise.is_seen)
        yield (
            f"The noise {name} enters by its moments: for each polynomial p in {known}, and each function g of it, the "
            f"mean of p g({name}) is that of p E[g({name})]. So the link takes an expectation."
        )
    if constraints := (*stated.constraints, *stated.terminal_constraints):
        yield (
            "The constraints hold in the mean:" if by_variable else "The constraints give these, and their multiples:"
        )
    yield from (mean(one, "=" if one.equality else ">=") for one in constraints[:ITEMS_SHOWN])
    yield from _rest(constraints, "constraints")
    for variable in variables[:ITEMS_SHOWN] if by_variable else ():
        for _, members in _shown_sets(variable):
            yield f"The polynomial of {variable.name} has mean zero:"
            yield Formula(_expectation(_vanishing(variable, members), names, True), "=", ZERO)


def _dynamics(relaxation: Relaxation, draft: Draft, names: Mapping[sympy.Symbol, bool]) -> Items:
    stated, by_variable = draft.statement, relaxation.kind == "marginal"
    states = [state for state in stated.states if not is_helper(state.name)]
    if states and by_variable:
        yield "The dynamics bind the means:"
    elif states:
        yield f"The dynamics bind E[v] for each v in the states of degree up to {2 * (relaxation.order or 1)}:"
    for state in states[:ITEMS_SHOWN]:
        x, expr = symbol(state.name), _spoken(state.next.expr)
        if expr is None:
            yield f"{state.next.key}: {state.next.text[:LONGEST_TEXT]}"
        elif state.name in draft.rates:
            yield Formula(Rate(x), "=", expr)
        else:
            for function in (sympy.cos, sympy.sin) if state.angle else (sympy.Id,):
                yield Formula(Mean(function(Following(x))), "=", _expectation(function(expr), names, by_variable))
    yield from _rest(states, "states")
    if stated.step is not None and (draft.rates or draft.running_cost):
        count, integrator = relaxation.problem.stated.substeps, relaxation.problem.stated.integrator or "rk4"
        yield (
            f"A stage lasts {to_text(stated.step)}. Rates are integrated over it, with the controls held, by "
            f"{INTEGRATORS[integrator]} in {count} step{'s' * (count > 1)}; what that gives "
            "is the next state."
        )
    kept = {
        "earlier values": draft.lags,
        "dwell times and switches": draft.switchings,
        "totals and peaks": draft.totals,
        "the chosen start": draft.free or draft.starts or draft.periodic,
    }
    if any(kept.values()):
        yield f"Further variables, bound in the same way, keep track of {'; '.join(filter(kept.get, kept))}."
