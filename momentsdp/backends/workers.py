"""A pool of local processes that ends with its owner, and leaves no process or temporary file behind."""

import os
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from momentsdp.textio.scratch import scratch_folder

# How often a worker looks whether its owner is still there.
WATCH_SECONDS = 0.25


def core_count() -> int:
    import loky

    return loky.cpu_count()


def kill_descendants() -> None:
    """For a process that is about to end without unwinding. Python's resource trackers end by themselves, and tidy."""
    import psutil

    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "resource_tracker" not in " ".join(process.cmdline()):
                process.kill()


@contextmanager
def worker_pool(size: int) -> Iterator[Executor]:
    """After a normal end the workers are asked to leave; after an error or Ctrl-C they are killed."""
    import loky

    class Pool(loky.ProcessPoolExecutor):
        def submit(self, *arguments: Any) -> Future[Any]:
            with _ctrl_c_held():
                return super().submit(*arguments)

    with scratch_folder() as folder:
        # Unlike the standard pool, loky's needs neither a fork nor a __main__ guard in the user's script.
        environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TMPDIR": str(folder)}
        pool = Pool(size, env=environment, initializer=_start_worker, initargs=(os.getpid(), folder))
        try:
            yield pool
            pool.shutdown()
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too. They inherit this mask, so one that is starting survives it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(owner: int, folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the owner decides what Ctrl-C does
    os.dup2(2, 1)  # the owner's standard output is for results
    threading.Thread(target=_end_with, args=(owner, folder), daemon=True).start()


def _end_with(owner: int, folder: Path) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(owner)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(WATCH_SECONDS)
    kill_descendants()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)
