"""Reconstructing and comparing counts that are already taken."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from labctl.analysis.comparison import Comparison, compare_protocols
from labctl.analysis.datasets import DatasetName, open_dataset, open_datasets
from labctl.analysis.estimate import METHODS, RESAMPLES, FitSettings, estimate, estimate_all
from labctl.analysis.targets import Target
from labctl.arguments import public
from labctl.bench.benchfile import parse_ratio
from labctl.errors import InputError, choose, quoted, within
from labctl.records.dataset import Dataset
from labctl.records.result import Result
from labctl.tables.table import Hints
from labctl.tomography import states
from labctl.tomography.protocols import PROTOCOLS
from labctl.tomography.states import HANDEDNESS

MAX_RESAMPLES = 100_000
Columns: TypeAlias = Mapping[str, str | int] | Sequence[str] | str  # by role, or as ROLE=NAME
TargetName: TypeAlias = str | Path | Result | ArrayLike


@public
def reconstruct(
    source: DatasetName,
    *,
    protocol: str | None = None,
    method: str = "mle",
    target: TargetName | None = None,
    right_circular: str = "H-iV",
    bell_ratio: float | str | None = None,
    calibration: str | Path | None = None,
    resamples: int = RESAMPLES,
    seed: int = 0,
    column: Columns | None = None,
    labels: str | None = None,
    window_ns: float | None = None,
    averaged: float | None = None,
    by: str | None = None,
    sheet: str | None = None,
    bench: str | Path | None = None,
) -> Result | Any:
    """Return the `Result` of a run folder, a count file, ``paper:N``, or counts in a mapping or an array.

    ``target`` is a state's name, a ket, a density matrix, a result, a run's folder or an exported matrix.
    The flags from ``column`` on say how to read a table. With ``by``, it returns a list of results.
    """
    hints, chosen = (
        hints_of(column=column, labels=labels, window_ns=window_ns, averaged=averaged, by=by, sheet=sheet, bench=bench),
        options(method, target, resamples, seed),
    )
    results = [
        analyse(each, protocol, chosen) for each in read_each(source, right_circular, bell_ratio, calibration, hints)
    ]
    return results if by and by.lower() != "none" else results[0]


@public
def compare(
    source: DatasetName,
    *,
    method: str = "linear",
    target: TargetName | None = None,
    right_circular: str = "H-iV",
    bell_ratio: float | str | None = None,
    calibration: str | Path | None = None,
    column: Columns | None = None,
    labels: str | None = None,
    window_ns: float | None = None,
    averaged: float | None = None,
    by: str | None = None,
    sheet: str | None = None,
    bench: str | Path | None = None,
) -> Comparison:
    """Reconstruct a source under every protocol that its rows allow, as the paper does."""
    hints = hints_of(
        column=column, labels=labels, window_ns=window_ns, averaged=averaged, by=by, sheet=sheet, bench=bench
    )
    return compare_protocols(
        read(source, right_circular, bell_ratio, calibration, hints), options(method, target, 0, 0)
    )


def hints_of(
    *,
    column: Columns | None,
    labels: str | None,
    window_ns: float | None,
    averaged: float | None,
    by: str | None,
    sheet: str | None,
    bench: str | Path | None,
) -> Hints:
    within("The window", window_ns, 0, 1e6)
    within("The number of gates that were averaged", averaged, 1e-6, 1e9)
    if isinstance(column, Mapping):
        pairs = [[str(role), str(name)] for role, name in column.items()]
    else:
        pairs = [str(each).split("=", 1) for each in ([column] if isinstance(column, str) else column or ())]
    if odd := [pair[0] for pair in pairs if len(pair) < 2 or not pair[1]]:
        raise InputError(f"--column {quoted(odd[0])} should be ROLE=NAME, as in counts=Ch12.")
    columns = {role.strip(): name.strip() for role, name in pairs}
    return Hints(
        columns=columns, labels=labels, window_ns=window_ns, averaged=averaged, by=by, sheet=sheet, bench=bench
    )


def read(
    name: DatasetName,
    right_circular: str,
    bell_ratio: float | str | None,
    calibration: str | Path | None,
    hints: Hints | None = None,
) -> Dataset:
    first, *more = read_each(name, right_circular, bell_ratio, calibration, hints or Hints())
    if more:
        raise InputError("Only reconstruct gives a result for each group. Save one group to a file, or give --by none.")
    return first


def read_each(
    name: DatasetName, right_circular: str, bell_ratio: float | str | None, calibration: str | Path | None, hints: Hints
) -> list[Dataset]:
    if right_circular not in HANDEDNESS:
        right_circular = choose("handedness", right_circular.replace("−", "-"), HANDEDNESS)
    return [_with_ratio(each, bell_ratio) for each in open_datasets(name, right_circular, calibration, hints)]


def _target(given: TargetName | None) -> Target | None:
    if given is None or (isinstance(given, str) and not given):
        return None
    if isinstance(given, str):
        with suppress(InputError):  # A state's name comes before a file's.
            states.parse(given)
            return Target(given)
        with suppress(OSError, RuntimeError):  # Any text may be given, and not all of it can be a path.
            if given.lower().startswith("paper:") or Path(given).expanduser().exists():
                given = Path(given)
        if isinstance(given, str):
            return Target(given)
    if isinstance(given, Path):
        given = estimate(open_dataset(given), None, FitSettings(resamples=0))
    if not isinstance(given, Result):
        return Target.of(given)
    if given.rho is None:
        raise InputError(f"The target, {given.source}, has no matrix.")
    return Target.of_matrix(given.source, given.rho)


def _with_ratio(source: Dataset, bell_ratio: float | str | None) -> Dataset:
    if bell_ratio is None:
        return source
    if (ratio := parse_ratio(bell_ratio)) is None:
        return replace(source, fit_ratio=True)
    rows, factor = source.rows, ratio / (source.bell_ratio or 1.0)
    scaled = replace(rows, efficiency=rows.efficiency * (1 + (factor - 1) * rows.bell))
    return replace(source, rows=scaled, bell_ratio=ratio, fit_ratio=False)


def options(method: str, target: TargetName | None, resamples: int, seed: int) -> FitSettings:
    within("The number of resamples", resamples, 0, MAX_RESAMPLES)
    within("The seed", seed, 0, 2**63)
    if 0 < resamples < 20:
        raise InputError("Error bars need at least 20 resamples. Give 0 to skip them.")
    return FitSettings(choose("method", method, METHODS), _target(target), resamples, seed)


def analyse(source: Dataset, protocol: str | None, chosen: FitSettings) -> Result:
    if protocol is None or (protocol := choose("protocol", protocol, [*PROTOCOLS, "all"])) == "all":
        return estimate_all(source, chosen)
    return estimate(source, protocol, chosen)
