"""Run a solve to its end, a limit or Ctrl-C; the run holds a true answer in every case."""

from momentsdp.backends.registry import find_solver
from momentsdp.resources import TimeUp
from momentsdp.status import Status
from momentsdp.strategy.branching import branch
from momentsdp.strategy.ladder import Ladder
from momentsdp.strategy.run import Run, Solved

MOST_CHOICES_TO_LIST = 2**21


def drive(run: Run, given: Solved | None = None) -> None:
    """`given` is a relaxation that was solved elsewhere."""
    find_solver(run.options.solver)
    try:
        if given:
            run.record(*given)
        if run.problem.has_finite_controls_only and run.problem.most_choices <= MOST_CHOICES_TO_LIST:
            Ladder(run).climb(given)
        else:
            branch(run, given)
    except TimeUp:
        run.note("The time limit was reached.")
    except KeyboardInterrupt:
        run.note("Interrupted.")
    except MemoryError:
        run.note("Memory ran out.")


def verdict(run: Run) -> Status:
    if run.unbounded:
        return Status.UNBOUNDED
    if run.is_closed:
        return Status.OPTIMAL if run.best else Status.INFEASIBLE
    has_bound = run.problem.in_model_sense(run.bound) is not None
    return Status.FEASIBLE if run.best and (has_bound or not run.may_be_unbounded) else Status.UNKNOWN
