"""Rewrite numbers.json from the installed package. `scripts/record-golden` runs this."""

import json
import math
from pathlib import Path

from tests.golden.cases import CASES, numbers_of

PATH = Path(__file__).parent / "numbers.json"


def rounded(value):
    if isinstance(value, list):
        return [rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else None
    return value


def as_json(name):
    """Write one line for each list, so that a diff shows which numbers have moved."""
    lines = (f'  "{key}": {json.dumps(rounded(one))}' for key, one in numbers_of(name).items())
    return f'"{name}": {{\n' + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    PATH.write_text("{\n" + ",\n".join(map(as_json, CASES)) + "\n}\n", encoding="utf-8")
