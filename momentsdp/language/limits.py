"""Limits on a model, set far above real use, so that a mistake is refused before it exhausts the machine."""

from momentsdp.errors import ModelError

EXPRESSION_NODES = 100_000
NESTING = 64
EXPONENT = 1000
NUMBER_BITS = 10_000
DEGREE = 64
EXPANSION_TERMS = 20_000
SET_SIZE = 1_000_000
ALL_SETS_SIZE = 20_000_000
HORIZON = 5_000_000


def require_within(key: str, what: str, amount: float, limit: int) -> None:
    if amount > limit:
        shown = f"{int(amount):,}" if amount < 1e18 else "astronomical"
        raise ModelError(f"{key}: {what} is {shown}, over the limit of {limit:,}")
