"""The colours, numbers and phrases that the page and the plots share."""

import math
from collections.abc import Iterable

#: The palette of Okabe and Ito, which colour-blind readers can tell apart, and two darker tones.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#6B5B3E")


def colors_of(populations: Iterable[str]) -> dict[str, str]:
    """Each population's colour, the same in every figure."""
    return {name: COLORS[index % len(COLORS)] for index, name in enumerate(populations)}


def number(value: float, digits: int = 3) -> str:
    """A number to read, with this many significant digits.

    >>> [number(value) for value in (0.020961, 12345.6, 999.7, 0.0, math.nan)]
    ['0.021', '12,346', '1,000', '0', 'n/a']
    """
    if not math.isfinite(value):
        return "n/a"
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}".replace("-", "\N{MINUS SIGN}")


def with_interval(estimate: float, lower: float, upper: float, fewest: int = 3) -> tuple[str, str]:
    """An estimate and its interval, with `fewest` digits or enough to tell the ends apart.

    >>> with_interval(20.012, 20.004, 20.021), with_interval(2.0, 2.0, 2.0)
    (('20.01', '20 to 20.02'), ('2', ''))
    """
    if not lower < upper:
        return number(estimate, fewest), ""
    digits = next((d for d in range(fewest, 8) if number(lower, d) != number(upper, d)), 8)
    return number(estimate, digits), f"{number(lower, digits)} to {number(upper, digits)}"


def shortened(name: object, most: int) -> str:
    """A name on one line, cut in the middle, since ids tend to differ at their ends.

    >>> shortened("shank2_cluster_114", 10)
    'shan…r_114'
    """
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) <= most:
        return text
    return f"{text[: (most - 1) // 2]}…{text[-(most // 2) :]}"
