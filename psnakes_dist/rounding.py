"""Numbers as they are shown to people."""

import math


def plain(value: float, figures: int = 3) -> str:
    """With so many figures, or all the whole ones. Only the very small or large get an exponent."""
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{figures}g}"
    decimals = figures - 1 - math.floor(math.log10(float(f"{abs(value):.{figures}g}")))
    return f"{value:,.{max(decimals, 0)}f}"


def duration(seconds: float) -> str:
    """In seconds, minutes or hours, whichever reads best."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
