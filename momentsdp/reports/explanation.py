"""The method's three steps, worked for the user's own model."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy
from sympy.simplify.fu import TR8

from momentsdp.algebra.lagrange import is_compact, vanishing_coefficients
from momentsdp.algebra.separation import term_count
from momentsdp.language.functions import symbols_of
from momentsdp.model.domains import exact_members
from momentsdp.model.statement import FiniteSets, Variable
from momentsdp.model.statement import Formula as Stated
from momentsdp.relaxations.base import Relaxation
from momentsdp.relaxations.joint.relaxation import JointRelaxation
from momentsdp.relaxations.marginal.forms import LARGEST_DENSE_SET
from momentsdp.relaxations.marginal.relaxation import MarginalRelaxation
from momentsdp.reports.tables import size_summary
from momentsdp.reports.typesetting import Following, Formula, Mean, Moment, Section
from momentsdp.stages.problem import Problem, largest_set

SETS_SHOWN = 3
LARGEST_MATRIX_SHOWN = 7
MOST_TERMS_SHOWN = 500
ZERO = sympy.S.Zero
Items = Iterator[str | Formula]


def explain(relaxation: Relaxation, sizes: Mapping[str, Any]) -> list[Section]:
    problem = relaxation.problem
    heading = f"{problem.stated.name or 'The model'}: {relaxation.title}"
    matrices = (
        _marginal_matrices(relaxation) if isinstance(relaxation, MarginalRelaxation) else _joint_matrices(relaxation)
    )
    return [
        Section(heading, [f"{problem.horizon:,} stages. One is shown; a prime marks the following stage."]),
        Section("Step 1. Polynomials: each finite set is the zeros of one", list(_polynomials(problem))),
        Section("Step 2. Moments: each power becomes an unknown", list(_moments(relaxation))),
        Section("Step 3. Matrices: the moments must come from a distribution", list(matrices)),
        Section("Sizes of the SDP", [f"{label}: {text}" for label, text in size_summary(sizes)]),
    ]


def _shown_sets(variable: Variable) -> Iterator[tuple[int, list[sympy.Expr]]]:
    """The first stage and exact members of each set that gets a polynomial."""
    domain = variable.domain
    if isinstance(domain, FiniteSets) and len(variable.symbols) == 1:
        for which in range(min(len(domain.sets), SETS_SHOWN)):
            if len(domain.sets[which]) <= LARGEST_DENSE_SET:
                yield (int(np.argmax(domain.index == which)), [member for (member,) in exact_members(domain, which)])


def _vanishing(variable: Variable, members: list[sympy.Expr]) -> sympy.Expr:
    (x,), gamma = variable.symbols, vanishing_coefficients(members, variable.angle)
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


def _polynomials(problem: Problem) -> Items:
    for variable in (*problem.stated.states, *problem.stated.controls):
        domain, name = variable.domain, variable.name
        if not isinstance(domain, FiniteSets):
            yield f"{name} is a continuous {'angle' if variable.angle else 'variable'}, so it needs none."
            continue
        for stage, members in _shown_sets(variable):
            product = f"2 - 2 cos({name} - c)" if variable.angle else f"({name} - c)^2"
            when = f" at t = {stage}" if len(domain.sets) > 1 else ""
            yield f"For {name}{when}, the product of {product} over its {len(members)} values c:"
            yield Formula(variable.symbols[0], "in", sympy.Tuple(*members))
            yield Formula(_vanishing(variable, members), "=", ZERO)
        if len(domain.sets) > SETS_SHOWN:
            yield f"{name} has {len(domain.sets):,} different sets in all."
        if len(variable.symbols) > 1 or largest_set(variable) > LARGEST_DENSE_SET:
            kind = "vectors" if len(variable.symbols) > 1 else "values"
            yield f"{name} has {largest_set(variable):,} {kind}. In their Lagrange basis, each has a weight."


def _expectation(expr: sympy.Expr, problem: Problem, by_variable: bool) -> sympy.Expr:
    """E[expr], expanded with the parameters left symbolic; as it stands if that would fill pages."""
    variables = {one: variable for variable in problem.variables for one in variable.symbols}
    if term_count(expr) > MOST_TERMS_SHOWN:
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
        elif by_variable and base in variables and not variables[base].angle and power.is_Integer and power > 0:
            terms.append(coefficient * Moment(base, power))
        else:
            terms.append(coefficient * Mean(rest))
    return sympy.Add(*terms)


def _moments(relaxation: Relaxation) -> Items:
    problem, stated = relaxation.problem, relaxation.problem.stated
    by_variable = relaxation.kind == "marginal"

    def mean(formula: Stated) -> sympy.Expr:
        return _expectation(formula.expr, problem, by_variable)

    if by_variable:
        yield "Each variable has its own distribution at each stage, with moments mk(x) = E[x^k]."
    else:
        yield "The states and controls of a stage share one distribution."
    yield f"{'Maximise' if stated.maximize else 'Minimise'} the sum of the stage costs, plus the terminal cost:"
    yield from (Formula(mean(cost), label=cost.key) for cost in (stated.stage_cost, stated.terminal_cost))
    if stated.states:
        yield (
            "The dynamics bind the means:"
            if by_variable
            else (f"The dynamics bind E[v] for each v whose image has degree up to {2 * (relaxation.order or 1)}:")
        )
    for state in stated.states:
        for function in (sympy.cos, sympy.sin) if state.angle else (sympy.Id,):
            following = Mean(function(Following(state.symbols[0])))
            yield Formula(following, "=", _expectation(function(state.next.expr), problem, by_variable))
    if constraints := (*stated.constraints, *stated.terminal_constraints):
        yield (
            "The constraints hold in the mean:" if by_variable else "The constraints give these, and their multiples:"
        )
    yield from (Formula(mean(one), "=" if one.equality else ">=", ZERO, one.key) for one in constraints)
    for variable in (*stated.states, *stated.controls) if by_variable else ():
        for _, members in _shown_sets(variable):
            yield f"The polynomial of {variable.name} has mean zero:"
            yield Formula(_expectation(_vanishing(variable, members), problem, True), "=", ZERO)


def _moment_matrix(variable: Variable, size: int) -> Items:
    x, name = variable.symbols[0], variable.name
    if variable.angle:
        yield (
            f"{name}: a Hermitian Toeplitz matrix of size {size} in mk({name}) = E[exp(i k {name})], "
            f"embedded as the real matrix [[Re, -Im], [Im, Re]] of size {2 * size}."
        )
    else:
        yield f"{name}: a Hankel matrix of size {size}."
    if size <= LARGEST_MATRIX_SHOWN:
        indices = (
            np.subtract.outer(range(size), range(size)) if variable.angle else np.add.outer(range(size), range(size))
        )
        yield Formula(sympy.Matrix([[Moment(x, k) if k else 1 for k in row] for row in indices.tolist()]), "psd", ZERO)


def _marginal_matrices(relaxation: MarginalRelaxation) -> Items:
    stated = relaxation.problem.stated
    for variable in (*stated.states, *stated.controls):
        count, degree = largest_set(variable), relaxation.structure.degrees.get(variable.name)
        if degree:
            yield from _moment_matrix(variable, degree + 1 if variable.angle else (degree + 1) // 2 + 1)
            yield "It is held in a scaled basis" + (
                "." if variable.angle else ", with a localising matrix for the bounds."
            )
        elif not variable.finite:
            yield f"{variable.name} enters only linearly: its mean needs no matrix."
        elif len(variable.symbols) > 1 or count > LARGEST_DENSE_SET:
            yield f"{variable.name}: the diagonal form, {count:,} weights that are not negative and sum to 1."
        else:
            yield from _moment_matrix(variable, count + 1)
            yield {
                "literal": "This is the literal form. Step 2 makes the matrix singular, so solvers may fail on it.",
                "reduced": f"The reduced form drops the kernel that step 2 forces on it, which leaves size {count}.",
                "diagonal": f"In the Lagrange basis it is the diagonal of the {count} weights: a linear constraint.",
            }[relaxation.form]


def _joint_matrices(relaxation: Relaxation) -> Items:
    if not isinstance(relaxation, JointRelaxation):
        yield "No state can reach the last stage within the constraints, so no matrix is left: there is no plan."
        return
    layout, problem = relaxation.layout, relaxation.layout.problem
    split = [variable.name for variable in problem.variables if variable.finite]
    by_values = f" by the values of {', '.join(split)} (the idempotents of step 1)" if split else ""
    yield f"The stages are split{by_values} into {len(layout.piece_stages):,} pieces that a plan can use."
    loosened = [
        name
        for name, was, now in zip(problem.names, relaxation.problem.finite, problem.finite, strict=True)
        if was != now
    ]
    if loosened:
        yield f"There are too many combinations to split by {', '.join(loosened)}; they are treated by their moments."
    widest = max(layout.families, key=lambda family: len(family.free))
    if len(widest.free) == 0:
        yield "Every piece is a single point with a weight, so this is a flow problem: a linear program, and exact."
        return
    basis, names = (layout.basis_of(widest), [problem.names[column] for column in layout.continuous[widest.free]])
    size = basis.size_to(layout.order)
    yield (
        f"A piece has a moment matrix of size up to {size} in {', '.join(names)}, and a localising matrix for each "
        "bound and inequality. It is held in Chebyshev polynomials on the piece's own box."
    )
    if size <= LARGEST_MATRIX_SHOWN:
        row = [sympy.Mul(*map(_factor, names, basis.angles, member)) for member in basis.members[:size]]
        yield Formula(sympy.Matrix([[Mean(a * b) for a in row] for b in row]), "psd", ZERO)


def _factor(name: str, is_angle: bool, index: int) -> sympy.Expr:
    x = sympy.Symbol(name)
    return (sympy.cos if index % 2 else sympy.sin)((index + 1) // 2 * x) if is_angle and index else x**index
