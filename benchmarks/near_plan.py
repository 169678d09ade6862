"""Time `solve` until a plan is good enough: `near_plan.py MODEL SIGN COST loaded|fresh`. An older checkout runs it."""

import gc
import json
import os
import pkgutil
import sys
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

import momentsdp as ms

TIME_LIMIT = 10


def load_libraries() -> None:
    own = [one.name for one in pkgutil.walk_packages(ms.__path__, "momentsdp.") if "__main__" not in one.name]
    for name in ("casadi", "highspy", "llvmlite.binding", "scipy.optimize", *own):
        with suppress(ImportError):
            import_module(name)
    gc.freeze()  # or the first collections would go through all of them


def main(path: str, sign: str, enough: str, start: str) -> None:
    def stop_at_a_good_plan(found: Any) -> None:
        if found.objective is not None and int(sign) * found.objective <= float(enough):
            print(json.dumps({"seconds": {"total": time.perf_counter() - began}}), flush=True)
            os._exit(0)

    if start == "loaded":
        load_libraries()
    model, solve = ms.load(path), ms.solve
    began = time.perf_counter()
    stop_at_a_good_plan(solve(model, time_limit=TIME_LIMIT, progress=stop_at_a_good_plan))


if __name__ == "__main__":
    main(*sys.argv[1:])
