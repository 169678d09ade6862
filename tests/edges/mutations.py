"""Seeded damage to a text, and a cap on the time and memory that reading it may take."""

import random
import re
import signal
import tracemalloc
import warnings
from contextlib import contextmanager

import pytest

import momentsdp as ms

# Far above what any of these small files needs, so that only a runaway meets them.
CPU_SECONDS, MEMORY_BYTES = 10, 2**28
NUMBERS = ["0", "-1", "1", "2", "7", "0.5", "-0", "1e308", "-1e308", "1e-320", "1e999", "nan", "inf", "2147483648"]
NUMBERS += ["9" * 19, "9" * 400, "9" * 5000, "1e999999999", "1_0", "٣", "0x10", "1,5"]
MARKS = [*"\"'*#,;=(){}[]-+./\\@<>\t\r\n\0 é\ufeff\u2028\x1b", "**", "(" * 500, "[" * 500, "-" * 2000]
TOKEN = re.compile(r"[0-9]+(?:\.[0-9]*)?(?:e[-+]?[0-9]+)?|\w+|\s+|.", re.S)
# A short run for CI, and a long one.
ROUNDS = [1, pytest.param(20, marks=pytest.mark.slow)]


def mutants(text, count, words=()):
    """Each has up to three changes, to a number, a word, a mark or a line."""
    chance = random.Random(f"{count} {text}")
    for _ in range(count):
        mutant = text
        for _ in range(chance.choice([1, 1, 2, 3])):
            mutant = _changed(mutant or " ", chance, list(words))
        yield mutant


def _changed(text, chance, words):
    kind = chance.choice(["number", "number", "word", "mark", "drop", "line", "line", "cut"])
    if kind == "cut":
        return text[: chance.randrange(len(text))]
    pieces = text.splitlines(keepends=True) if kind == "line" else TOKEN.findall(text)
    fits = {"number": str.isdigit, "word": str.isalpha}.get(kind, bool)
    at = chance.choice([at for at, piece in enumerate(pieces) if fits(piece[0])] or [0])
    pieces[at] = chance.choice(
        {
            "number": NUMBERS,
            "word": [piece for piece in pieces if piece[0].isalpha()] + words * 3 + ["x"],
            "mark": [pieces[at] + mark for mark in MARKS],
            "drop": [""],
            "line": ["", pieces[at] * 2, chance.choice(pieces)],
        }[kind]
    )
    return "".join(pieces)


@contextmanager
def _capped():
    def out_of_time(*_):
        pytest.fail(f"it took over {CPU_SECONDS} s")

    before = signal.signal(signal.SIGPROF, out_of_time)
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore", category=ms.InputWarning):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MEMORY_BYTES


def assert_read_or_refused(path, texts, read):
    """Each gives a result or one of our errors, in a few lines. Both must occur, or the run proves little."""
    outcomes = set()
    for text in texts:
        path.write_bytes(text.encode())
        try:
            with _capped():
                try:
                    read(path)
                    outcomes.add("read")
                except ms.MomentSDPError as error:
                    assert 10 < len(str(error)) < 1000
                    outcomes.add("refused")
        except BaseException as error:
            error.add_note(
                "The file was " + re.sub(r"(.)\1{50,}", lambda run: f"<{len(run[0])} of {run[1]}>", repr(text))
            )
            raise
    assert outcomes == {"read", "refused"}
