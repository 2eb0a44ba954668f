"""JSON that any parser reads: a number that is not finite is null."""

import json
import math
from typing import Any

import numpy as np


def json_text(data: dict[str, Any]) -> str:
    """A key a line."""
    lines = (
        f"  {json.dumps(key)}: {json.dumps(finite(value), allow_nan=False)}" for key, value in data.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def finite(value: Any) -> Any:
    """`value` with None for every number that is not finite, and lists for its tuples and arrays."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
