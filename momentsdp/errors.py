"""The errors that callers can catch, and the wording that their messages share."""

import difflib
from collections.abc import Iterable


class MomentSDPError(Exception):
    """Base of every error that momentsdp raises on purpose."""


class ModelError(MomentSDPError):
    """A model, or the data that it reads, is wrong."""


class OptionError(MomentSDPError):
    """An option has a bad value, or does not suit the model."""


class FormatError(MomentSDPError):
    """An SDP file, export map or solution file cannot be read or written."""


class SolverError(MomentSDPError):
    """A solver is missing, or cannot take this program."""


class TooLargeError(MomentSDPError):
    """The work asked for would not fit in memory."""


class InputWarning(UserWarning):
    """Input was read, but on an assumption that its author should check."""


def quote(text: object, width: int = 80) -> str:
    """Users' text for a message: one line, no control characters, cut in the middle if long."""
    line = " ".join(str(text).split())
    if len(line) > width:
        line = f"{line[: width // 2]} ... {line[-width // 4 :]}"
    return repr(line)


def as_sentence(error: Exception) -> str:
    text = str(error)
    return text[:1].upper() + text[1:]


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_lower_case = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name[:200].casefold(), by_lower_case, n=1, cutoff=0.6)
    return f" Did you mean {quote(by_lower_case[near[0]])}?" if near else ""
