"""Call a native library and leave the caller's process as it was. All of these may overlap in several threads."""

import ctypes
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache
from typing import Any, TextIO, cast

# Where a signal cannot break a wait (Windows, or one delivered to another thread), it is seen this soon.
POLL_SECONDS = 0.1
# After Ctrl-C, a call that was told to stop gets this long to do so.
SECONDS_TO_STOP = 1.0
CALLING_THREAD = "momentsdp-native"


class SharedChange:
    """A change to the whole process: the first thread in makes it, and the last one out undoes it."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._undo = ExitStack()
        self.threads: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self._lock:
            if not self.threads:
                self._undo.enter_context(self._change())
            self.threads.append(thread)
        try:
            yield
        finally:
            with self._lock:
                self.threads.remove(thread)
                if not self.threads:
                    self._undo.close()


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> Any:
    """The search takes milliseconds, so it is repeated only after an import, which may have brought another BLAS."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _blas_limit() -> Iterator[None]:
    """From 3.8, threadpoolctl lets only the thread that set a limit restore it, so the limit gets its own thread."""
    pools = _thread_pools(len(sys.modules))
    if all(pool.num_threads == 1 for pool in pools.lib_controllers):
        yield
        return
    is_set, is_over = threading.Event(), threading.Event()

    def keep() -> None:
        with ExitStack() as limit:
            try:
                limit.enter_context(pools.limit(limits=1))
            finally:
                is_set.set()
            is_over.wait()

    keeper = threading.Thread(target=keep, daemon=True)
    try:
        keeper.start()
        is_set.wait()
        yield
    finally:
        is_over.set()
        if keeper.ident:
            keeper.join()


_one_blas_thread = SharedChange(_blas_limit)


def one_blas_thread() -> AbstractContextManager[None]:
    """On small matrices, waking BLAS threads costs more than they save. Import the library that calls BLAS first."""
    return _one_blas_thread()


class _StreamByThread:
    """Stands in for `sys.stdout`, so that the caller's other threads still reach the real one."""

    real: TextIO | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr if threading.get_ident() in _diverted.threads else self.real, name)


def _flush_c_streams() -> None:
    with suppress(OSError, TypeError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


@contextmanager
def _diversion() -> Iterator[None]:
    original = _stand_in.real = _stand_in.real if sys.stdout is _stand_in else sys.stdout
    with ExitStack() as undo:
        with suppress(OSError, ValueError, AttributeError):  # a stream may be closed, or missing
            original.flush()  # type: ignore[union-attr]
        _flush_c_streams()
        with suppress(OSError, ValueError, AttributeError):
            saved = os.dup(1)
            undo.callback(os.close, saved)
            os.dup2(2, 1)
            undo.callback(os.dup2, saved, 1)
            undo.callback(_flush_c_streams)
            if isinstance(original, io.TextIOWrapper) and original.fileno() == 1:
                raw = io.FileIO(saved, "w", closefd=False)
                _stand_in.real = io.TextIOWrapper(raw, original.encoding, original.errors, write_through=True)
        if original is not None:
            sys.stdout = _stand_in
        try:
            yield
        finally:
            _stand_in.real = original
            if sys.stdout is _stand_in:
                sys.stdout = original


# One for good: `print` holds no reference to its stream, which must outlive a call in another thread.
_stand_in = _StreamByThread()
_diverted = SharedChange(_diversion)


def prints_to_stderr() -> AbstractContextManager[None]:
    """What this thread or native code prints goes to standard error. Other threads' `print` is not affected."""
    return _diverted()


class _InThread:
    """Takes the place of a warning filter's pattern, and matches the messages of one thread."""

    def __init__(self, beginning: str) -> None:
        self._beginning = beginning
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and message.startswith(self._beginning)


@contextmanager
def ignored_warnings(category: type[Warning] = Warning, beginning: str = "") -> Iterator[None]:
    """For this thread only. `warnings.catch_warnings` would restore another thread's filters for good."""
    pattern = _InThread(beginning)
    entry: Any = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None
        for holder in (filters, warnings.filters):
            with suppress(ValueError):
                cast(list[Any], holder).remove(entry)


class _Deferring:
    """A signal handler that keeps what another one raises."""

    def __init__(self, handler: Any, raised: list[BaseException], interrupted: threading.Event) -> None:
        # Of nested blocks, the innermost hears the signal.
        self.handler: Any = handler.handler if isinstance(handler, _Deferring) else handler
        self._raised, self._interrupted = raised, interrupted

    def __call__(self, number: int, frame: Any) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            self._raised.append(error)
            self._interrupted.set()


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """For a library that swallows exceptions raised inside it. A solver's callback should stop once the event is set.

    The handlers of Ctrl-C and SIGTERM still run at once, but what they raise is raised when the block ends.
    """
    interrupted = threading.Event()
    raised: list[BaseException] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers: dict[int, Any] = {number: found for number in numbers if callable(found := signal.getsignal(number))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, _Deferring(handler, raised, interrupted))
        yield interrupted
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            raise raised[0]


def call_in_thread(call: Callable[[threading.Event], Any]) -> Any:
    """For a call that releases the interpreter: Ctrl-C is raised here at once, and sets the event that it is given."""
    stop, done = threading.Event(), threading.Event()
    outcome: dict[str, Any] = {}

    def work() -> None:
        try:
            outcome["value"] = call(stop)
        except BaseException as error:
            outcome["error"] = error
        finally:
            done.set()

    try:
        threading.Thread(target=work, name=CALLING_THREAD, daemon=True).start()
        while not done.wait(POLL_SECONDS):
            pass
    finally:
        stop.set()
        done.wait(SECONDS_TO_STOP)
    if "error" in outcome:
        raise outcome["error"]
    return outcome["value"]
