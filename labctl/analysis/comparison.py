"""The paper's comparison: one source under every protocol that its rows allow."""

import math
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, ClassVar

from labctl.analysis.estimate import FitSettings, Undetermined, estimate_each
from labctl.records.dataset import Dataset
from labctl.records.keyed import Keyed
from labctl.records.result import Result
from labctl.tomography.measures import trace_distance
from labctl.tomography.protocols import PROTOCOLS, complete


@dataclass(frozen=True, kw_only=True, eq=False)
class ErrorRanges(Keyed):
    """The paper's range for each protocol's trace distance to the true state, as its low and its high end."""

    omits_none: ClassVar[bool] = True

    optimal: list[float] | None = None
    mub: list[float] | None = None
    standard: list[float] | None = None
    pauli: list[float] | None = None
    jkmw: list[float] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ProtocolPair(Keyed):
    first: str
    second: str
    trace_distance: float
    discs_intersect: bool
    half_discs_intersect: bool


@dataclass(frozen=True, eq=False)
class Comparison(Keyed):
    """Each of ``pairs`` has the trace distance of two protocols, and whether their error discs intersect.

    A disc has the radius R. A half disc has R/2, the top of the protocol's entry in ``error_ranges``.
    """

    header: ClassVar[dict[str, Any]] = {"format": "labctl-comparison", "version": 1}
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__  # type: ignore[assignment]

    source: str
    origin: str
    target: str | None
    protocols: list[Result]
    error_ranges: ErrorRanges
    pairs: list[ProtocolPair]
    discs_intersect: bool
    shared_data: bool
    notes: list[str]
    warnings: list[str] = field(default_factory=list)  # those that all the protocols' results share


def possible_protocols(dataset: Dataset) -> list[str]:
    return complete(dataset.protocols if dataset.taken_for else PROTOCOLS, dataset.rows.labels)


def compare_protocols(dataset: Dataset, options: FitSettings) -> Comparison:
    if not (names := possible_protocols(dataset)):
        raise Undetermined(f"{dataset.name} does not hold all the projectors of any of the five protocols.")
    results = estimate_each(dataset, names, options)
    pairs = []
    for first, second in combinations(results, 2):
        assert first.rho is not None and second.rho is not None
        distance = float(trace_distance(first.rho, second.rho))
        halves = _error_range(first)[1] + _error_range(second)[1]
        touching = {"discs_intersect": distance <= 2 * halves, "half_discs_intersect": distance <= halves}
        pairs.append(ProtocolPair(first=first.protocol, second=second.protocol, trace_distance=distance, **touching))
    shared = len(results) > 1 and not dataset.taken_for
    notes = list(dict.fromkeys(note for result in results for note in result.notes))
    if shared:
        notes.append("These estimates share data, so they agree better than independent ones would.")
    return Comparison(
        dataset.name,
        dataset.origin,
        results[0].target,
        results,
        ErrorRanges(**{result.protocol: _error_range(result) for result in results}),
        pairs,
        all(pair.discs_intersect for pair in pairs),
        shared,
        notes,
        [text for text in results[0].warnings if all(text in each.warnings for each in results)],
    )


def _error_range(result: Result) -> list[float]:
    """Return the paper's range for the trace distance to the true state: its lower bound, and half the radius."""
    if result.radius is None or result.condition_number is None:
        raise Undetermined(f"{result.source} has too few counts for the {result.protocol} protocol's radius.")
    return [math.sqrt(2) * result.radius / (8 * result.condition_number**2), result.radius / 2]
