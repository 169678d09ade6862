"""Time and memory: how much is left, and where the time went."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

GROUP_LIST, GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class TimeUp(Exception):
    """Unwinds to the caller that set the deadline; it never reaches users."""


class Clock:
    """A deadline, and the seconds spent in each phase."""

    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self._phases: dict[str, float] = {}

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    def check(self) -> None:
        if self.remaining <= 0:
            raise TimeUp

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self._phases[name] = self._phases.get(name, 0.0) + time.perf_counter() - began

    def seconds(self) -> dict[str, float]:
        return {**self._phases, "total": self.elapsed}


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
