"""Child processes that end at a deadline, on Ctrl-C, and with this process however it ends."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from momentsdp.backends.native import POLL_SECONDS

# The read ends when the last copy of the pipe's other end is closed, which even SIGKILL brings about.
GUARD = 'read line; kill -s KILL -- "-$1"; rm -rf -- "$2"'
# Of a long log, only the end says what went wrong.
LOG_BYTES = 1 << 20


@dataclass(frozen=True)
class Ended:
    """`status` is None if it was stopped at the time limit. `log` is what it printed."""

    status: int | None
    log: str

    @property
    def last_words(self) -> str:
        return " ".join(self.log[-2000:].split())[-200:]


def run_child(
    command: Sequence[str], folder: Path, seconds: float, environment: Mapping[str, str] | None = None
) -> Ended:
    """Run in `folder`, a scratch folder that is removed if this process is killed meanwhile."""
    deadline = time.monotonic() + seconds
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile(dir=folder))
        # In a session of its own it does not get the terminal's Ctrl-C, and a wrapper script ends with its children.
        child = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            stack.enter_context(_guarded(child.pid, folder))
            while child.poll() is None and (left := deadline - time.monotonic()) > 0:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(min(left, POLL_SECONDS))
            status = child.poll()
        finally:
            _kill(child)
        log.seek(max(log.seek(0, os.SEEK_END) - LOG_BYTES, 0))
        return Ended(status, log.read().decode(errors="replace"))


def _kill(child: subprocess.Popen[bytes]) -> None:
    if child.poll() is None:
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL) if os.name == "posix" else child.kill()
        child.wait()


@contextmanager
def _guarded(group: int, folder: Path) -> Iterator[None]:
    """A library may not handle its caller's SIGTERM, so a waiting shell does the cleaning. Without one, none does."""
    with ExitStack() as stack:
        with suppress(OSError):
            guard = subprocess.Popen(
                ["/bin/sh", "-c", GUARD, "momentsdp-guard", str(group), folder],
                env={"PATH": os.defpath},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.enter_context(guard)
            stack.callback(guard.kill)
        yield
