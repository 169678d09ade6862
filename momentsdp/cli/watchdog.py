"""End the process soon after Ctrl-C, SIGTERM or the time limit, even when the main thread is held in a long step.

A signal is first raised as KeyboardInterrupt, and the library keeps its own deadline. This is what happens if they
are not heeded. It belongs to the process, so only `main` starts it.
"""

import math
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from momentsdp.backends.native import POLL_SECONDS
from momentsdp.backends.workers import kill_descendants
from momentsdp.cli.terminal import NO_ANSWER
from momentsdp.errors import MomentSDPError
from momentsdp.textio.scratch import remove_all_scratch, unbroken

INTERRUPTED, OUT_OF_TIME = "Interrupted.", "The time limit was reached."
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@dataclass(frozen=True)
class Patience:
    """In seconds. The manual promises an end 5 s after a signal, and 3 s after 1.1 times the limit."""

    to_unwind: float = 2.0
    to_end: float = 4.0
    share_of_limit: float = 1.1
    after_limit: float = 2.0
    least_to_solve: float = 1.0
    """A short limit is not used up by starting Python."""


PATIENCE = Patience()


class Watchdog:
    """Of one command. Until `start` it only keeps the time."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._overrun_at = self._signalled_at = math.inf
        self._signal: int | None = None
        self._may_raise = True
        self._last_answer: Callable[[str], int] | None = None
        self._output = threading.RLock()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def start(self) -> None:
        """A signal that the parent told us to ignore, as nohup does, stays ignored."""
        receiver, self._sender = socket.socketpair()
        self._sender.setblocking(False)
        # Python's handlers wait for the main thread, but a byte arrives here at once.
        signal.set_wakeup_fd(self._sender.fileno(), warn_on_full_buffer=False)
        for number in STOP_SIGNALS:
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, self._raise_once)
        sys.unraisablehook = self._report_unraisable
        threading.Thread(target=self._watch, args=(receiver,), daemon=True).start()

    def expect(self, limit: float | None, last_answer: Callable[[str], int]) -> None:
        """`last_answer` is given the cause, prints what is known by then, and returns the exit status."""
        self._last_answer = last_answer
        if limit is not None:
            self._overrun_at = self._began + PATIENCE.share_of_limit * limit + PATIENCE.after_limit

    def time_left(self, limit: float | None) -> float | None:
        return None if limit is None else max(limit - self.elapsed, min(limit, PATIENCE.least_to_solve))

    @contextmanager
    def errors_after_a_signal(self) -> Iterator[None]:
        """An extension module may turn KeyboardInterrupt into an error of its own; this turns it back."""
        try:
            yield
        except Exception as error:
            if self._signal is None or isinstance(error, MomentSDPError):
                raise
            raise KeyboardInterrupt from None

    def claim_output(self) -> None:
        """For good, so that one answer is given. A later signal gives the output a few seconds to finish."""
        self._may_raise = False
        self._output.acquire()

    def exit_status(self, status: int) -> int:
        """As shells report a process that was told to end, unless by Ctrl-C, whose answer is as good as any."""
        return status if self._signal in (None, signal.SIGINT) else 128 + int(self._signal or 0)

    def end_now(self, status: int) -> NoReturn:
        try:
            unbroken.acquire(timeout=0.5)
            kill_descendants()
            remove_all_scratch()
        finally:
            os._exit(self.exit_status(status))

    def _raise_once(self, number: int, _: Any) -> None:
        """A second one, which `timeout` and impatient users send, would break into the cleaning up."""
        self._signal = self._signal or number
        if self._may_raise:
            self._may_raise = False
            raise KeyboardInterrupt

    def _report_unraisable(self, event: Any) -> None:
        """A KeyboardInterrupt is lost in a destructor or a native callback; `_step_in` then ends the run."""
        if self._signal is None:
            sys.__unraisablehook__(event)

    def _watch(self, receiver: socket.socket) -> None:
        has_stepped_in = False
        while True:
            if select.select([receiver], [], [], POLL_SECONDS)[0]:
                for number in set(receiver.recv(64)).intersection(STOP_SIGNALS):
                    self._signal = self._signal or number
                    self._signalled_at = min(self._signalled_at, time.monotonic())
            now = time.monotonic()
            if now > self._signalled_at + PATIENCE.to_end:
                self.end_now(NO_ANSWER)
            if not has_stepped_in and now > min(self._signalled_at + PATIENCE.to_unwind, self._overrun_at):
                has_stepped_in = True
                threading.Thread(target=self._step_in, daemon=True).start()

    def _step_in(self) -> None:
        if not self._output.acquire(blocking=False):
            return
        status = NO_ANSWER
        try:
            if self._last_answer is not None:
                status = self._last_answer(INTERRUPTED if self._signal else OUT_OF_TIME)
            else:
                with suppress(OSError):
                    os.write(2, b"Error: interrupted\n")
        finally:
            self.end_now(status)
