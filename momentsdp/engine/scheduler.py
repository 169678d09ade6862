"""Share a solve among methods: run whichever will have done the least work for its share after its next time slice.

Work is counted, not timed, so the order of the slices is the same on every machine; the clock only ends the run.
Slices grow geometrically, so little is wasted, whichever method turns out to be the one that pays.

A slice that goes on for long is paused where it next looks at the clock. The others then take their turns inside that
call, until it is first in line again.
"""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from momentsdp.arithmetic.exact import is_at_work
from momentsdp.engine.method import WAIT, Declined, Fork, Method, Slices, Wait, Work
from momentsdp.errors import ModelError, OptionError, SolverError, TooLargeError, as_sentence, quote
from momentsdp.problem.variable_bounds import NoPlan
from momentsdp.proof.claims import Bound
from momentsdp.proof.ledger import Ledger, Refuted
from momentsdp.resources import TimeUp

LOG = logging.getLogger("momentsdp")


@dataclass(frozen=True)
class _Tuning:
    least_work: float = 5e-4  # what any slice counts for
    longest_slice: float = 0.25  # before a pause, beyond twice what the slice was expected to take
    # The rest is for endless methods.
    shortest_turn: float = 0.05  # shorter slices are run together
    grace: float = 1.5  # work without a better plan that costs none of the share; later work counts squared
    gain: float = 1e-6  # a smaller share of the cost is no better plan
    patience: float = 3.0  # with no time limit, the fruitless work before it rests; and as many times the fruitful
    work_per_decision: float = 0.2  # but a tiny model is soon exhausted, with or without a limit


TUNING = _Tuning()


class Turn(NamedTuple):
    """A `share` of 0 runs only when no other method has work.

    The others each have `delay` seconds for a unit of share first, and the first slice counts as `first` seconds more.
    """

    share: float = 1.0
    delay: float = 0.0
    first: float = 0.0


Place = tuple[bool, bool, float]
Shares = Callable[[str, Ledger, Work], Turn]
"""For a method, or for one of its parts as "method.part", with the slice that it wants to run."""


class _Overtaken(Exception):
    """While a slice was paused, the others closed the gap."""


@dataclass(eq=False)
class _Part:
    name: str
    slices: Slices
    wanted: Work | Wait = WAIT
    spent: float = 0.0


class _Task:
    """A method at work. `fruitless` is its work since it last found a better plan."""

    def __init__(self, method: Method, ledger: Ledger, shares: Shares) -> None:
        self.method, self.ledger, self.shares = method, ledger, shares
        self.parts = [_Part(method.name, method.work(ledger.problem, ledger))]
        self.spent = self.fruitless = self.last_turn = 0.0
        self.others: list[_Task] = []
        self.is_paused = False
        self._seen, self._began, self._aside = self._news(), 0.0, 0.0

    def ask_those_waiting(self) -> None:
        asked: set[_Part] = set()
        while part := next((one for one in self.parts if one.wanted is WAIT and one not in asked), None):
            asked.add(part)
            self._advance(part)

    def next_slice(self) -> tuple[_Part, Work] | None:
        is_closed = self.ledger.is_closed
        ready = [
            (part, part.wanted)
            for part in self.parts
            if isinstance(part.wanted, Work) and (part.wanted.is_owed or not is_closed)
        ]
        if len(ready) > 1:
            return min(ready, key=lambda one: self._place(one[0].name, one[0].spent, one[1]))
        return ready[0] if ready else None

    def place_in_line(self) -> Place | None:
        if (found := self.next_slice()) is None or self._is_resting():
            return None
        work = found[1]
        if self.method.is_endless:
            reluctance = 0.0 if self._news() != self._seen else max(self.fruitless - TUNING.grace, 0) ** 2
            work = work._replace(seconds=work.seconds + min(self.last_turn, 1.0) + reluctance)
        return self._place(self.method.name, self.spent, work)

    def take_turn(self) -> None:
        ledger, clock = self.ledger, self.ledger.clock
        self._began, self._aside, cost, time = clock.work, 0.0, ledger.cost, clock.elapsed
        began, tally = clock.work, ledger.tallies[self.method.name]
        try:
            while found := self.next_slice():
                self._run(found[0])
                if not self.method.is_endless or clock.work - began > TUNING.shortest_turn or ledger.cost < cost:
                    break
        finally:
            tally.seconds += clock.elapsed - time
        self.last_turn, self._seen = clock.work - began - self._aside, self._news()
        self.spent += self.last_turn
        has_gained = ledger.incumbent and cost - ledger.cost > TUNING.gain * abs(ledger.cost)
        self.fruitless = 0.0 if has_gained else self.fruitless + self.last_turn

    def stop(self) -> None:
        parts, self.parts = self.parts, []
        for part in parts:  # one may hold a thread
            part.slices.close()

    def _run(self, part: _Part) -> None:
        clock, before = self.ledger.clock, self.ledger.clock.work
        clock.check()
        wanted, thread = part.wanted, threading.get_ident()
        assert isinstance(wanted, Work)

        def pause() -> None:
            is_safe = clock.activities[-1:] in (["compile"], ["search"]) and not is_at_work()
            if is_safe and threading.get_ident() == thread:
                self._let_others_run(wanted)
                clock.pause = clock.work + TUNING.longest_slice, pause

        if self.others and not (self.method.is_endless or wanted.is_owed):
            clock.pause = before + 2 * wanted.seconds + TUNING.longest_slice, pause
        try:
            with clock.phase("search") if self.method.is_endless else nullcontext():
                self._advance(part)
        finally:
            clock.pause = None
        clock.work = max(clock.work, before + TUNING.least_work)
        part.spent += clock.work - before - self._aside

    def _let_others_run(self, wanted: Work) -> None:
        ledger, clock, name = self.ledger, self.ledger.clock, self.method.name
        before, time, spent = clock.work, clock.elapsed, self.spent + clock.work - self._began - self._aside
        try:
            self.is_paused = True
            others = [task for task in self.others if not task.is_paused]
            with clock.set_aside():
                _take_turns(ledger, others, lambda: self._place(name, spent, wanted._replace(seconds=0.0)))
        finally:
            self.is_paused = False
            self._aside += clock.work - before
            ledger.tallies[name].seconds -= clock.elapsed - time
            ledger.author = name
        if ledger.is_closed:
            raise _Overtaken

    def _place(self, name: str, spent: float, work: Work) -> Place:
        """A slice that cannot end in time comes after all that can."""
        turn, clock = self.shares(name, self.ledger, work), self.ledger.clock
        is_hopeless = not self.method.is_endless and work.seconds > 1.5 * clock.work_in(clock.remaining)
        seconds = (spent or turn.first) + work.seconds
        return is_hopeless, turn.share == 0, turn.delay + seconds / (turn.share or 1)

    def _news(self) -> tuple[float, int]:
        return self.ledger.cost, len(self.ledger.hints)

    def _is_resting(self) -> bool:
        """Once an endless method has given up, only news from another wakes it."""
        if not self.method.is_endless:
            return False
        ledger = self.ledger
        patience = TUNING.work_per_decision * ledger.problem.decisions
        if ledger.options.time_limit is None and ledger.incumbent:
            patience = min(patience, TUNING.patience)
        has_given_up = self.fruitless > max(patience, TUNING.patience * (self.spent - self.fruitless))
        return (has_given_up and self._news() == self._seen) or ledger.clock.seconds_left <= 0

    def _advance(self, part: _Part) -> None:
        """What one method has put in the ledger stays true whatever becomes of it, so the others can go on."""
        ledger, name = self.ledger, self.method.name
        ledger.author = name
        try:
            wanted = next(part.slices, None)
        except (TimeUp, Refuted, ModelError, OptionError, SolverError):
            raise
        except _Overtaken:
            self.stop()
        except NoPlan:
            self.stop()
            ledger.post(Bound(math.inf, ledger.scope, "intervals"))
        except Declined as reason:
            self.stop()
            _explain(ledger, name, str(reason))
        except TooLargeError as error:
            self.stop()
            ledger.note(as_sentence(error))
        except Exception as error:
            if ledger.is_strict or error is ledger.listener_error:
                raise
            self.stop()
            LOG.debug("the method %s failed", name, exc_info=True)
            cause = f"{type(error).__name__}: {quote(error)}"
            ledger.note(f"The method {quote(name)} failed, and the others went on ({cause}).")
        else:
            self._file(part, wanted)

    def _file(self, part: _Part, wanted: Work | Wait | Fork | None) -> None:
        if isinstance(wanted, Work | Wait):
            part.wanted = wanted
            return
        self.parts.remove(part)
        part.slices.close()
        if wanted:
            named = ((f"{self.method.name}.{name}", slices) for name, slices in wanted.parts)
            self.parts += [_Part(*one, wanted.first) for one in named if one[0] not in self.ledger.options.without]


def schedule(ledger: Ledger, methods: Sequence[Method], shares: Shares) -> None:
    """Until the gap is closed, or no method has work. Raises TimeUp, and Refuted."""
    tasks = []
    for method in methods:
        if reason := method.declines(ledger.problem, ledger.options):
            _explain(ledger, method.name, reason)
        elif method.name not in ledger.barred:
            tasks.append(_Task(method, ledger, shares))
    for task in tasks:
        task.others = [other for other in tasks if other is not task]
    try:
        _take_turns(ledger, tasks)
    finally:
        for task in tasks:
            task.stop()


def _take_turns(ledger: Ledger, tasks: list[_Task], paused: Callable[[], Place] | None = None) -> None:
    """`paused` gives the place in line of a slice that is waiting to go on."""
    while True:
        for task in tasks:
            task.ask_those_waiting()
        if ledger.is_closed and (paused or (ledger.incumbent is None and not ledger.options.names_a_relaxation)):
            return
        line = [(place, number) for number, task in enumerate(tasks) if (place := task.place_in_line())]
        if not line or (paused and paused() <= min(line)[0]):
            return
        task, before = tasks[min(line)[1]], ledger.clock.elapsed
        ledger.clock.check()
        ledger.announce(task.method.name)
        try:
            task.take_turn()
        finally:
            _log(ledger, task.method.name, ledger.clock.elapsed - before)


def _explain(ledger: Ledger, name: str, reason: str) -> None:
    """Only one who has asked for a method by name is told why it did not run."""
    if name in (ledger.options.methods or ()):
        ledger.note(f"The method {quote(name)} declines: {reason}.")


def _log(ledger: Ledger, name: str, seconds: float) -> None:
    values = ledger.cost, ledger.bound
    figures = ("none" if math.isinf(value) else f"{ledger.problem.sign * value + 0.0:.10g}" for value in values)
    LOG.info("%-11s %7.2f s, at %7.2f s   plan %-17s bound %s", name, seconds, ledger.clock.elapsed, *figures)
