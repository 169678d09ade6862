"""Lower a problem to the relaxation that `bound`, `export` and `explain` use.

The relaxations are imported where they are needed: they load SciPy, which a solve by search alone does without.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from momentsdp.errors import InputWarning, OptionError, TooLargeError
from momentsdp.lowering.base import Relaxation
from momentsdp.lowering.condensed.size import condensed_rows
from momentsdp.lowering.sparse import recipes
from momentsdp.options import REWRITINGS, Options
from momentsdp.problem.flags import flags_of
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.variable_bounds import NoPlan, reach_of
from momentsdp.resources import Clock

# Predicted seconds for order 2 where no degree asks for it.
SECOND_ORDER_SECONDS = 10
# Where even the lowest order is predicted to take longer, a looser split is used.
SLOW_SECONDS = 60
# CSDP, SDPA and DSDP factor a dense matrix in the unknowns. With so many they take seconds, and with so many a minute.
FEW_UNKNOWNS, MOST_UNKNOWNS = 2500, 5000

_IS_MARGINAL: WeakKeyDictionary[Problem, bool] = WeakKeyDictionary()
NO_SUCH_FORM = {
    "linear": "the model is neither linear nor convex quadratic between its kinks",
    "condensed": "it needs linear dynamics, a quadratic cost, and finite controls",
}


def warn_of_unused(options: Options) -> None:
    kind = options.relaxation if options.relaxation != "auto" else "joint"
    if kind != "joint" and options.order is not None:
        warnings.warn(f"the {kind} relaxation has no order; it is ignored", InputWarning, stacklevel=1)
    if options.form is not None and not options.allows_marginal:
        warnings.warn(f"the {kind} relaxation has no form; it is ignored", InputWarning, stacklevel=1)


def uses_marginal(problem: Problem, options: Options) -> bool:
    """Raises if the options insist on the marginal relaxation and it cannot express the model."""
    if not options.allows_marginal or problem.stated.needs_policy:
        return False
    from momentsdp.lowering.marginal.structure import NotMarginal, structure_of

    if options.relaxation == "marginal" or problem not in _IS_MARGINAL:
        try:
            _IS_MARGINAL[problem] = bool(structure_of(problem))
        except NotMarginal:
            if options.relaxation == "marginal":
                raise
            _IS_MARGINAL[problem] = False
    return _IS_MARGINAL[problem]


def takes_over(problem: Problem, options: Options, in_solve: bool = True) -> bool:
    """Whether the sparse relaxation is the only one to use."""
    if problem.stated.needs_policy or (options.sparsity == "auto" and flags_of(problem)):
        return False
    return recipes.replaces_dense(problem, options, in_solve) and (
        options.sparsity != "auto" or not uses_marginal(problem, options)
    )


def is_joint(problem: Problem, options: Options) -> bool:
    """Whether `lower` begins with the joint relaxation, which is the one that gains most from a narrower box."""
    is_other = options.relaxation in REWRITINGS or takes_over(problem, options, in_solve=False)
    return not (is_other or uses_marginal(problem, options))


@np.errstate(all="ignore")  # infinities and NaN are part of the arithmetic
def lower(
    problem: Problem,
    options: Options,
    clock: Clock,
    box: Box | None = None,
    is_textbook: bool = False,
    known_cost: float | None = None,
) -> Relaxation:
    """Relax the plans inside the box, or all of them. A textbook's hierarchy has only the model's own constraints.

    The `known_cost` of a plan only helps to choose among the candidates.
    """
    from momentsdp.lowering.contradiction import Contradiction
    from momentsdp.lowering.orders import lowest_order

    warn_of_unused(options)
    if options.finite == "list" and options.sparsity in ("cliques", "terms") and problem.finite.any():
        raise OptionError("finite: cliques hold a finite variable by its moments; to list it, use --sparsity none")
    for within in dict.fromkeys([box, None]):  # that there is no plan in a box says nothing of those outside it
        with suppress(NoPlan):
            return _Choice(problem, options, clock, within, is_textbook, known_cost).best()
    return Contradiction(problem, options.order or lowest_order(problem))


@dataclass(frozen=True)
class _Choice:
    problem: Problem
    options: Options
    clock: Clock
    within: Box | None
    is_textbook: bool
    known_cost: float | None

    @property
    def box(self) -> Box:
        return (
            self.problem.declared_box() if self.is_textbook else self.within or reach_of(self.problem, self.clock).box
        )

    def best(self) -> Relaxation:
        from momentsdp.lowering.marginal.relaxation import MarginalRelaxation
        from momentsdp.lowering.sparse.polynomials import NotSparse

        problem, options = self.problem, self.options
        if problem.stated.needs_policy:
            if options.relaxation not in ("auto", "joint") or options.sparsity not in ("auto", "none"):
                raise OptionError("relaxation: with noises or an infinite horizon there is only the dense joint one")
            return self.joint()
        if options.relaxation in REWRITINGS:
            if (rewritten := self.rewritten(options.relaxation)) is None:
                cause = NO_SUCH_FORM[options.relaxation]
                raise OptionError(f"relaxation: there is no {options.relaxation} form: {cause}. Use --relaxation joint")
            return rewritten
        if takes_over(problem, options, in_solve=False):
            with suppress(NotSparse):  # the dense relaxation says what is wrong
                return self.for_dense_solvers(self.sparse(is_dense=False))
        if uses_marginal(problem, options):
            form = options.form or ("diagonal" if options.finite == "list" else "reduced")
            return MarginalRelaxation(problem, form, self.clock, self.within, self.is_textbook)
        if self.is_textbook and self.suits_monomials():
            with suppress(NotSparse):
                return self.sparse(is_dense=True)
        return self.for_dense_solvers(self.joint())

    def suits_monomials(self) -> bool:
        from momentsdp.lowering.orders import is_polynomial

        problem = self.problem
        is_listed = problem.finite.any() and self.options.finite != "moments"
        return (
            not is_listed and (problem.stated.step is None or is_polynomial(problem)) and not recipes.obstacle(problem)
        )

    def sparse(self, is_dense: bool) -> Relaxation:
        from momentsdp.lowering.textbook import textbook_scales

        if self.is_textbook:
            scales = textbook_scales(self.problem, self.clock)
            return recipes.textbook_relaxation(self.problem, self.options, self.clock, scales, is_dense)
        return recipes.sparse_relaxation(self.problem, self.options, self.clock, self.within)

    def joint(self) -> Relaxation:
        from momentsdp.lowering.joint.split import Split
        from momentsdp.lowering.orders import is_polynomial, lowest_order
        from momentsdp.lowering.textbook import require_ranges, textbook_scales

        problem, options = self.problem, self.options
        scales = textbook_scales(problem, self.clock) if self.is_textbook else None
        if self.is_textbook:
            require_ranges(problem, options.order or lowest_order(problem))
        split = Split(problem, self.box, self.clock, textbook_scales=scales)
        at_order = {"auto": split.relaxation, "list": split.listed, "moments": split.by_moments}[options.finite]
        found = at_order(options.order)
        if options.finite == "auto" and found.size.seconds > SLOW_SECONDS and found.order == lowest_order(problem):
            found = split.quicker(found, SLOW_SECONDS)
        elif options.order is None and found.order == 1 and not is_polynomial(problem) and split.whole is not None:
            second = at_order(2)
            # Where neither suits the dense solvers, the file is for a sparse one.
            if second.size.seconds <= SECOND_ORDER_SECONDS and (
                second.has_at_most(FEW_UNKNOWNS) or not found.has_at_most(MOST_UNKNOWNS)
            ):
                found = second
        is_final = self.within or self.is_textbook or problem.stated.needs_policy
        return found if is_final else recipes.instead_of(found, options, self.clock)

    def rewritten(self, kind: str) -> Relaxation | None:
        from momentsdp.lowering.condensed.relaxation import CondensedRelaxation
        from momentsdp.lowering.linear.builder import Contradiction
        from momentsdp.lowering.linear.forms import NotLinear
        from momentsdp.lowering.linear.relaxation import LinearRelaxation
        from momentsdp.lowering.linear.rewriting import is_candidate

        try:
            if kind == "condensed":
                return CondensedRelaxation(self.problem, self.clock) if condensed_rows(self.problem) else None
            return (
                LinearRelaxation(self.problem, self.box, self.clock, self.is_textbook)
                if is_candidate(self.problem)
                else None
            )
        except NotLinear:
            return None
        except Contradiction:
            raise NoPlan from None

    def for_dense_solvers(self, strongest: Relaxation) -> Relaxation:
        """Where the choice is ours and this one is too large for them, the strongest that is not."""
        options = self.options
        is_ours = (options.relaxation, options.order, options.sparsity, options.finite) == (
            "auto",
            None,
            "auto",
            "auto",
        )
        if not is_ours or self.is_textbook or strongest.is_exact or strongest.has_at_most(FEW_UNKNOWNS):
            return strongest
        return next((one for one in self.smaller(strongest) if one.has_at_most(FEW_UNKNOWNS)), strongest)

    def smaller(self, strongest: Relaxation) -> Iterator[Relaxation]:
        """By falling strength. Relaxed integers are weaker than any moments, and may be worth next to nothing."""
        linear = self.rewritten("linear")
        if linear and linear.is_exact:
            yield linear
        if self.problem.horizon == 1:  # its degree set the order, and it has no dynamics to condense
            return
        if (strongest.order or 1) > 1:
            with suppress(TooLargeError):
                yield replace(self, options=replace(self.options, order=1)).joint()
        if 0 < condensed_rows(self.problem) ** 2 / 2 <= FEW_UNKNOWNS and (condensed := self.rewritten("condensed")):
            yield condensed
        if linear and not (strongest.is_listed and linear.has_at_most(FEW_UNKNOWNS) and self.is_feeble(linear)):
            yield linear

    def is_feeble(self, linear: Relaxation) -> bool:
        """Whether it stays nearer to what intervals say than to the known plan. Solving it takes a moment."""
        from momentsdp.backends.base import Limits
        from momentsdp.backends.registry import solve_program

        if self.known_cost is None:
            return False
        x = solve_program(linear.program, "auto", Limits(seconds=self.clock.remaining)).x
        lowest = max(reach_of(self.problem, self.clock).lowest.sum(), self.known_cost - abs(self.known_cost))
        return x is None or linear.program.objective(x) < (lowest + self.known_cost) / 2
