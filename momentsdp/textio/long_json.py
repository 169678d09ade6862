"""JSON with whole numbers of any length: a count of tied plans can pass Python's limit of 4300 digits.

That limit belongs to the whole process, so it is not lifted; `Decimal` converts without it.
"""

import json
import re
import secrets
from decimal import Decimal
from typing import Any

# The lowest limit that Python allows is 640 digits.
SHORT_BITS, SHORT_DIGITS = 2000, 600


def dumps(content: Any) -> str:
    try:
        return json.dumps(content, allow_nan=False)
    except ValueError:
        mark = secrets.token_hex(8)
        return re.sub(f'"{mark}(-?[0-9]+)"', r"\1", json.dumps(_marked(content, mark), allow_nan=False))


def loads(text: str | bytes) -> Any:
    return json.loads(text, parse_int=lambda digits: int(digits if len(digits) < SHORT_DIGITS else Decimal(digits)))


def _marked(value: Any, mark: str) -> Any:
    if isinstance(value, dict):
        return {key: _marked(inner, mark) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_marked(inner, mark) for inner in value]
    return f"{mark}{Decimal(value):f}" if isinstance(value, int) and value.bit_length() > SHORT_BITS else value
