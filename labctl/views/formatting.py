"""Numbers, times and tables as plain text."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

WRAP = textwrap.TextWrapper(110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
_CAUTIONS = {
    "simulated": "Simulated data",
    "emulated": "Emulated data: real drivers on simulated instruments",
    "replayed": "Simulated bench, replaying recorded counts",
}


def caution(origin: str) -> str:
    """Return the words that mark data which no bench measured."""
    return _CAUTIONS.get(origin, "")


def duration(seconds: float) -> str:
    whole = round(seconds)
    if whole >= 3600:
        return f"{whole // 3600} h {whole % 3600 // 60:02d} min"
    return f"{whole // 60} min {whole % 60:02d} s" if whole >= 60 else f"{whole} s"


def with_error(value: float, error: float | None) -> str:
    """Round a value to its error's second digit."""
    if error is None:
        return f"{round(value, 4) + 0.0:.4f}"
    digits = min(max(1 - math.floor(math.log10(max(error, 1e-9))), 0), 5)
    return f"{round(value, digits) + 0.0:.{digits}f} ± {error:.{digits}f}"


def headline_in_words(headline: Mapping[str, Any]) -> str:
    return _figure_in_words(headline) + (" A warning says that it may be wrong." if headline.get("in_doubt") else "")


def _figure_in_words(headline: Mapping[str, Any]) -> str:
    if "finding" in headline:
        return str(headline["finding"])
    figure = f"{headline['measure'].capitalize()} {with_error(headline['value'], headline['error'])}"
    if headline["measure"] == "fidelity" and len(headline["target"]) < 20:
        figure += f" to {headline['target']}"
    if headline.get("in_frame"):
        figure += ", in a tuned frame"
    return f"{figure}. Failed the fit test." if headline["fit_passed"] is False else f"{figure}."


def brief(text: str, most: int) -> str:
    """Put a text on one line of at most so many characters."""
    line = " ".join(text.split())
    return line if len(line) <= most else f"{line[: most - 3]}..."


def table(rows: Iterable[Sequence[str]], align: str = "") -> str:
    """Lay out rows in columns. ``align`` has a ``<`` or ``>`` for each; the default is ``<``."""
    listed = list(rows)
    widths = [max(len(row[n]) for row in listed) for n in range(len(listed[0]))] if listed else []
    sides = align.ljust(len(widths), "<")
    lines = ("  ".join(f"{c:{side}{w}}" for c, side, w in zip(row, sides, widths, strict=True)) for row in listed)
    return "\n".join(line.rstrip() for line in lines)


def paragraphs(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)


def remarks(warnings: Iterable[str], notes: Iterable[str] = ()) -> str:
    lines = [*(f"Warning: {text}" for text in warnings), *(f"Note: {text}" for text in notes)]
    return "\n".join(map(WRAP.fill, lines))


def heading(text: str, origin: str) -> str:
    return f"{text} [{caution(origin)}]" if caution(origin) else text


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
