"""The distances between sources, as plain text."""

import textwrap
from collections.abc import Sequence

from labctl.analysis.difference import MOST_TESTED, Difference
from labctl.views.formatting import paragraphs, table

_METHOD = "Each state is the maximum-likelihood fit to all its rows, or the matrix that its file holds."


def differences_text(found: Sequence[Difference], sources: int) -> str:
    rows = [["First", "Second", "Trace distance", "Fidelity"]]
    rows += [[each.first, each.second, f"{each.trace_distance:.4f}", f"{each.fidelity:.4f}"] for each in found]
    findings = [each.finding for each in found] if sources <= MOST_TESTED else [_summary(found)]
    return paragraphs("\n".join(map(_wrapped, findings)), table(rows, "<<>>"), _METHOD)


def _summary(found: Sequence[Difference]) -> str:
    near, *_, far = sorted(found, key=lambda each: each.trace_distance)
    return (
        f"The trace distance from {near.first} runs from {near.trace_distance:.4f}, for {near.second}, to "
        f"{far.trace_distance:.4f}, for {far.second}. To learn whether states differ by more than their errors, "
        f"compare at most {MOST_TESTED} at a time."
    )


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False)
