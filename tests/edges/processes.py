"""The command line in a process of its own, with everything that it starts kept in view."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

from tests.support.helpers import ROOT

# Only a hang takes this long, however busy the machine is.
PATIENCE = 60
# Smooth, not convex, and with too many decisions for a dense method: work for Ipopt, the cells and the relaxations.
SWING = """
horizon = 45
stage_cost = "cos(x) + 0.1*u**2"
states.x = { initial = 0.1, min = -4, max = 4, next = "x + 0.1*sin(x) + 0.1*u" }
controls.u = { min = -1, max = 1 }
"""


def write_stock_model(folder, horizon):
    demand = [(7 * stage) % 5 for stage in range(horizon)]
    (folder / "stock.toml").write_text(
        f'horizon = {horizon}\nstage_cost = "s + p + p**2"\nparameters.d = {demand}\n'
        'states.s = { initial = 0, min = 0, next = "s + p - d" }\ncontrols.p.values = [0, 1, 3, 6]\n'
    )
    return "stock.toml"


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return found


class Running:
    """Its processes are known by their TMPDIR, which they keep even as orphans."""

    def __init__(self, process, scratch):
        self.process, self.scratch = process, scratch

    def family(self):
        members = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("TMPDIR", "").startswith(str(self.scratch)):
                    members.append(process)
        return members

    def wait_for_child(self, word):
        def is_there():
            assert self.process.poll() is None, self.process.communicate()
            with suppress(psutil.Error):
                return any(word in " ".join(one.cmdline()) for one in self.family() if one.pid != self.process.pid)

        wait_for(is_there, word)

    def wait_for_file(self, name):
        wait_for(lambda: (self.scratch.parent / name).exists() or self.process.poll() is not None, name)
        assert self.process.poll() is None, self.process.communicate()

    def send(self, number):
        """Ctrl-C goes to the whole group, as from a terminal."""
        (os.killpg if number == signal.SIGINT else os.kill)(self.process.pid, number)

    def finish(self):
        self.out, self.err = self.process.communicate(timeout=PATIENCE)
        self.status = self.process.returncode
        wait_for(lambda: not self.family(), "the children to end")
        wait_for(lambda: not list(self.scratch.iterdir()), "the temporary files to go")
        assert not list(self.scratch.parent.glob(".momentsdp*"))
        return self


@contextmanager
def started(folder, *arguments, prelude="", script=None, environment=(), **streams):
    """`prelude` is Python that runs before the command line does; `script` runs in its place."""
    scratch = folder / "scratch"
    scratch.mkdir(exist_ok=True)
    script = script or "from momentsdp.cli.main import main; main()"
    # A shell starts its background jobs with Ctrl-C ignored.
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{prelude}\n{script}"
    with subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=folder,
        env={
            **os.environ,
            "TMPDIR": str(scratch),
            "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path]),
            **dict(environment),
        },
        text=True,
        start_new_session=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    ) as process:
        running = Running(process, scratch)
        try:
            yield running
        finally:
            for member in running.family():
                with suppress(psutil.Error):
                    member.kill()


def finished(folder, *arguments, **keywords):
    with started(folder, *arguments, **keywords) as running:
        return running.finish()
