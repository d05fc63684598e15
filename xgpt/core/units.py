"""Parsing, rounding and formatting of durations, rates and sizes."""

import math
import re
from decimal import Decimal
from typing import Literal

# Each table maps a lowercase unit to its value in seconds, requests per second or bytes.
_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "min": 60.0}
_RATES = {"": 1.0, "/s": 1.0, "/min": 1 / 60, "/h": 1 / 3600}
_BYTES = {"": 1.0, "b": 1.0} | {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("ib", 1024), ("b", 1000), ("", 1024))
}


def _quantity(value: object, units: dict[str, float], examples: str) -> float:
    """Parses a positive number with an optional unit. `examples` goes into the error message."""
    match = re.fullmatch(r"(inf|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z/]*)", str(value).strip().lower())
    if match:
        number, unit = match.groups()
        if unit in units and float(number) > 0:
            return float(number) * units[unit]
    raise ValueError(f"{value!r} is not a positive amount such as {examples}")


def parse_seconds(value: object) -> float:
    return _quantity(value, _SECONDS, "10, 10s, 500ms or inf")


def parse_rate(value: object) -> float | Literal["trace"] | None:
    """Parses a rate into requests per second. None and "trace" (a trace's own arrival times) pass through."""
    if value is None:
        return None
    if value == "trace":
        return "trace"
    rate_rps = _quantity(value, _RATES, "2.5, 90/min or trace")
    if not 1e-6 <= rate_rps <= 1e7:
        raise ValueError(f"{value!r} is not between 1e-6 and 1e7 requests a second")
    return rate_rps


def parse_bytes(value: object) -> int | None:
    """Parses a size into bytes. Returns None, which means no limit, for None and "inf"."""
    if value is None:
        return None
    size_bytes = _quantity(value, _BYTES, "2GiB or 500MB")
    return None if math.isinf(size_bytes) else int(size_bytes)


def ceil_div(dividend: int, divisor: int) -> int:
    """Divides and rounds up, in exact integer arithmetic."""
    return -(-dividend // divisor)


def format_bytes(count: float) -> str:
    for power, unit in ((4, "TiB"), (3, "GiB"), (2, "MiB"), (1, "KiB")):
        if count >= 1024**power:
            return f"{count / 1024**power:.1f} {unit}"
    return f"{count:.0f} B"


def figure(value: float | None, unit: str = "") -> str:
    """Formats a value with three significant digits. Large values are written in full, and None becomes "-"."""
    if value is None:
        return "-"
    number = f"{value:.0f}" if value >= 999.5 else f"{value:.3g}"
    return f"{number} {unit}" if unit else number


def parse_tokens(value: object) -> int | None:
    """Reads a number of tokens as vLLM does: 8k is 8000, 8K is 8192, and auto or -1 set no limit."""
    text = str(value).strip()
    if value is None or text in ("auto", "-1"):
        return None
    match = re.fullmatch(r"(\d{1,12}(?:\.\d{1,6})?)([kKmM]?)", text)
    tokens = (
        Decimal(match[1]) * {"": 1, "k": 1000, "K": 2**10, "m": 10**6, "M": 2**20}[match[2]] if match else Decimal()
    )
    if tokens < 2 or tokens != int(tokens):
        raise ValueError(f"{text[:32]!r} is not a number of tokens from 2 on, such as 4096 or 8K")
    return int(tokens)
