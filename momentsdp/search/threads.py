"""Spread the parts of one stage over threads. The parts and their order do not depend on how many there are."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Part = TypeVar("Part")
Found = TypeVar("Found")


def usable_cores() -> int:
    """A worker of a batch is told to keep to one."""
    if os.environ.get("OMP_NUM_THREADS") == "1":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(work: Callable[[Part], Found], parts: Sequence[Part], threads: int | None) -> Iterator[Found]:
    """Only a few parts run ahead of the reader, so that it can stop at any moment and memory stays small."""
    count = min(threads or usable_cores(), len(parts)) if len(parts) > 1 else 1
    if count == 1:
        yield from map(work, parts)
        return
    with ThreadPoolExecutor(count, "momentsdp") as pool:
        running: deque[Future[Found]] = deque()
        for part in parts:
            running.append(pool.submit(work, part))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
