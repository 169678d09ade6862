"""Run the methods of a solve, until the gap is closed or something ends it."""

from collections.abc import Sequence

import numpy as np

from momentsdp.engine.hierarchy import post_solved, solve_and_post
from momentsdp.engine.method import Method
from momentsdp.engine.scheduler import schedule
from momentsdp.lowering.choice import lower
from momentsdp.portfolio.methods import chosen_methods
from momentsdp.portfolio.shares import turn_of
from momentsdp.problem.value_bounds import StageValueBound
from momentsdp.problem.variable_bounds import declared_lowest
from momentsdp.proof.claims import Scope, Subsolution
from momentsdp.proof.ledger import INTERVALS, Ledger, Refuted
from momentsdp.resources import TimeUp

INTERRUPTED = "Interrupted."
NAMED = "named relaxation"


def drive(ledger: Ledger, opening: Method | None = None) -> None:
    """The ledger holds a true answer however it ends. If an `opening` closes the gap, no other method is even asked."""
    if ledger.options.names_a_relaxation or ledger.options.names_an_export:
        # the solvers load SciPy, which a solve by search alone does without
        from momentsdp.backends.registry import find_solver

        find_solver(ledger.options.solver, ledger.options.solver_options)
    methods = chosen_methods(ledger.options)
    if ledger.problem.stated.needs_policy:
        methods = [one.under_chance() for one in methods]
    try:
        ledger.announce("starting")
        with np.errstate(all="ignore"):  # infinities and NaN are part of the arithmetic
            if opening:
                _attempt(ledger, [opening])
            # Each contradiction bars one method, and the others begin again with the plans alone.
            while not ((opening and ledger.is_closed) or INTERVALS in ledger.barred or _attempt(ledger, methods)):
                pass
    except TimeUp:
        ledger.note("The time limit was reached.")
    except KeyboardInterrupt:
        ledger.note(INTERRUPTED)
    except MemoryError:
        ledger.note("Memory ran out.")


def _attempt(ledger: Ledger, methods: Sequence[Method]) -> bool:
    """Says whether it ended without a contradiction."""
    try:
        if INTERVALS not in ledger.subsolutions:  # a controller brings its own
            lowest = StageValueBound(declared_lowest(ledger.problem, ledger.clock))
            ledger.post(Subsolution(lowest, Scope(), INTERVALS), INTERVALS)
        if ledger.given:
            ledger.author = "solution file"
            post_solved(ledger, ledger.given, ledger.given_scope)
        elif ledger.options.names_an_export and NAMED not in ledger.barred:
            ledger.author = NAMED
            solve_and_post(ledger, lower(ledger.problem, ledger.options, ledger.clock))
        schedule(ledger, methods, turn_of)
    except Refuted:
        return False
    return True
