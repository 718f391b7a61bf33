"""Formats numbers for display."""

from __future__ import annotations

import math


def number(value: float) -> str:
    if 0 < abs(value) < 1e-4:
        return f"{value:.1e}"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def margin(stderr: float, episodes: int | None = None) -> str:
    """Format half the width of a 95% interval, to two digits. If `episodes` is given, the interval is Student's."""
    from basecamp_dist.loop.interval import student_margin  # SciPy would slow down `basecamp --help`.

    return number(float(f"{student_margin(stderr, episodes - 1) if episodes else 1.96 * stderr:.2g}"))


def interval(low: float, high: float) -> str:
    """Format an interval, with enough digits to tell its ends apart."""
    size, spread = max(abs(low), abs(high)), high - low
    if not 1e-12 * size < spread < 0.01 * size or not 1e-4 <= size < 1e15:
        return f"{number(low)} to {number(high)}"
    decimals = max(1 - math.floor(math.log10(spread)), 0)
    return f"{low:,.{decimals}f} to {high:,.{decimals}f}"


def count(value: float) -> str:
    return _scaled(value, ("", "k", "M", "B", "T"))


def size(value: float) -> str:
    """Format a number of bytes."""
    return _scaled(value, (" B", " kB", " MB", " GB", " TB"))


def duration(seconds: float) -> str:
    if seconds < 99.5:
        return f"{seconds:.2g} s" if seconds >= 0.1 else f"{seconds:.2f} s"
    return f"{seconds / 60:.1f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def plural(amount: int, noun: str) -> str:
    return f"1 {noun}" if amount == 1 else f"{amount:,} {noun}s"


def _scaled(value: float, suffixes: tuple[str, ...]) -> str:
    power = sum(abs(value) >= 0.9995 * 1000**each for each in range(1, len(suffixes)))
    return f"{value / 1000**power:.3g}{suffixes[power]}"
