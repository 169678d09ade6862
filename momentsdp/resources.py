"""Time and memory: how much is left, and where the time went."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from momentsdp.work import SECONDS

# Without a time limit, what could go on for ever stops this many seconds into the run.
PATIENCE = 60
GROUP_LIST, GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class TimeUp(Exception):
    """Unwinds to the caller that set the deadline; it never reaches users."""


class Clock:
    """A deadline, the seconds spent in each phase, and the `work` counted, in the reference machine's seconds."""

    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self._has_limit = limit is not None
        self._phases: dict[str, float] = {}
        self.work = 0.0
        self.activities: list[str] = []
        """The phases that have begun and not ended."""
        self.pause: tuple[float, Callable[[], None]] | None = None
        """Once so much work is done, `check` calls this."""

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def seconds_left(self) -> float:
        """For something that could go on for ever."""
        return self.remaining if self._has_limit else PATIENCE - self.elapsed

    def work_in(self, seconds: float) -> float:
        """What this machine gets done in that time. Only for telling whether the last work of a run still fits."""
        return seconds * (self.work + 1) / (self.elapsed + 1)

    def count(self, **amounts: float) -> None:
        """By the units of `work.py`. Call it from one thread, with amounts that do not depend on the threads."""
        for unit, amount in amounts.items():
            self.work += SECONDS[unit] * amount

    def check(self) -> None:
        if self.remaining <= 0:
            raise TimeUp
        if (pause := self.pause) and self.work > pause[0]:
            pause[1]()

    @contextmanager
    def unbroken(self) -> Iterator[None]:
        """No other method may run meanwhile, as while a solver that they share is at work."""
        pause, self.pause = self.pause, None
        try:
            yield
        finally:
            self.pause = pause

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        self.activities.append(name)
        try:
            yield
        finally:
            self.activities.pop()
            self._phases[name] = self._phases.get(name, 0.0) + time.perf_counter() - began

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """The phases that are open are not charged for this."""
        began, activities, self.activities = time.perf_counter(), self.activities, []
        try:
            with self.unbroken():
                yield
        finally:
            self.activities = activities
            for name in activities:
                self._phases[name] = self._phases.get(name, 0.0) - (time.perf_counter() - began)

    def seconds(self) -> dict[str, float]:
        return {**{name: max(one, 0.0) for name, one in self._phases.items()}, "total": self.elapsed}


def memory_budget() -> int:
    """Bytes that one step may plan to use: half of the tightest limit on this process."""
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total // 2
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    granted = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([physical, *(limit for limit in granted if limit != resource.RLIM_INFINITY), *_group_limits()]) // 2


def _group_limits() -> Iterator[int]:
    """Of this process's Linux control group and each one above it, in version 2 or 1."""
    try:
        memberships = GROUP_LIST.read_text(errors="replace").splitlines()
    except OSError:
        memberships = ["0::/"]
    for membership in memberships:
        controllers, _, group = membership.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (GROUP_ROOT / controllers, "memory.limit_in_bytes") if controllers else (GROUP_ROOT, "memory.max")
        path = PurePosixPath(group.lstrip("/"))
        # A container lists the host's path but mounts only its own group, as the root.
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):
                yield int((root / folder / name).read_text())
