"""Numbers and names as tables and plots show them."""

import math

_PLAIN_PLACES = range(-6, 9)  # decimal places that are shown without an exponent
_LARGEST_PLAIN = 1e12
_MOST_DIGITS = 12
_LEAST_P = 1e-4


def count(n: int, noun: str) -> str:
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"


def figure(value: float, error: float) -> str:
    """Format a value to the third significant digit of its standard error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return "" if math.isnan(value) else f"{value:.4g}"
    places = 2 - math.floor(math.log10(error))
    if places in _PLAIN_PLACES and abs(value) < _LARGEST_PLAIN:
        return f"{value:.{max(places, 0)}f}"
    digits = places + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 0), _MOST_DIGITS)}e}"


def p_value(p: float) -> str:
    if math.isnan(p):
        return ""
    if p < _LEAST_P:
        return f"<{_LEAST_P}"
    return f"{p:.4f}" if p < 0.01 else f"{p:.3f}"


def in_a_paper(value: float, error: float, is_ratio: bool) -> str:
    """Format a value to the second significant digit of its error. A ratio keeps what tells it from one and zero."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return figure(value, error)
    shown = figure(value, 10 * _finest(value, error, is_ratio))
    return shown.removeprefix("-") if float(shown) == 0 else shown


def paper_decimals(value: float, error: float, is_ratio: bool) -> int:
    """Count the decimals that `in_a_paper` would give."""
    finest = _finest(value, error, is_ratio)
    return 1 - math.floor(math.log10(finest)) if math.isfinite(finest) else 0


def _finest(value: float, error: float, is_ratio: bool) -> float:
    return min(error, value if value < 1 else value / 10) if is_ratio and value > 0 else error


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
