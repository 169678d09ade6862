"""The step that finds plans with Ipopt: it polishes what the other steps find, and starts afresh in between."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from momentsdp.heuristics.descent import FAR, NEAR
from momentsdp.heuristics.rollout import joined
from momentsdp.strategy.candidates import LocalSolver, local_solver
from momentsdp.strategy.pacing import loading_seconds, paced
from momentsdp.strategy.run import Run
from momentsdp.strategy.step import Step, Work


def _work(run: Run) -> Work:
    problem = run.problem
    if problem.finite[problem.state_count :].all():
        return
    yield loading_seconds(problem)
    search = _Multistart(run, local_solver(run))
    yield from paced(run, search.pieces(), search.has_news)


STEP = Step("ipopt", _work, lambda run: 3.0)


class _Multistart:
    def __init__(self, run: Run, solver: LocalSolver) -> None:
        self.run, self.solver, self.random, self.hints_seen = run, solver, np.random.default_rng(0), 0

    def has_news(self) -> bool:
        return self.hints_seen < len(self.run.hints) or self.run.best is not self.solver.polished

    def pieces(self) -> Iterator[None]:
        run, solver, starts, descent = self.run, self.solver, self.solver.starts, self.solver.descent
        if descent is None:
            return
        for turn in count():
            while self.has_news():
                if (best := run.best) and best is not solver.polished:
                    solver.offer(descent.solve(joined(best.states, best.controls), NEAR))
                    solver.polished = run.best
                else:
                    self.hints_seen += 1
                    solver.improve(run.hints[self.hints_seen - 1])
                yield
            controls = starts.guess(turn, self.random, run.best.controls if run.best else None)
            solver.offer(descent.solve(starts.plan(controls), FAR))
            yield
