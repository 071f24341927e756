"""Reconstructing and comparing counts that are already taken."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from labctl.analysis.comparison import Comparison, compare_protocols
from labctl.analysis.corrections import RATIO, with_free_ratio
from labctl.analysis.datasets import open_dataset, open_datasets
from labctl.analysis.estimate import FitSettings, estimate, estimate_all
from labctl.analysis.targets import Target
from labctl.bench.benchfile import parse_ratio
from labctl.errors import InputError, choose, quoted
from labctl.flags import METHODS, DatasetName
from labctl.flags.analysis import CompareOptions, FitOptions, ReadOptions, ReconstructOptions, TableOptions
from labctl.options import takes
from labctl.records.dataset import Dataset
from labctl.records.result import Result
from labctl.tables.table import Hints
from labctl.tomography import states
from labctl.tomography.protocols import PROTOCOLS
from labctl.tomography.states import HANDEDNESS


@takes(ReconstructOptions)
def reconstruct(options: ReconstructOptions) -> Result | Any:
    """Return the `Result` of a run folder, a count file, ``paper:N``, or counts in a mapping or an array.

    ``target`` is a state's name, a ket, a density matrix, a result, a run's folder or an exported matrix.
    ``column``, ``labels``, ``window_ns``, ``averaged``, ``by``, ``sheet`` and ``bench`` say how to read a table.
    With ``by``, it returns a list of results, unless ``group`` chooses one.
    """
    fit = fit_settings(options)
    results = [analyse(each, options.protocol, fit) for each in read_each(options.source, options)]
    return results if options.by and options.by.lower() != "none" and options.group is None else results[0]


@takes(CompareOptions)
def compare(options: CompareOptions) -> Comparison:
    """Reconstruct a source under every protocol that its rows allow, as the paper does."""
    fit = FitSettings(choose("method", options.method, METHODS), _target(options.target), resamples=0)
    return compare_protocols(read(options.source, options), fit)


def read(name: DatasetName, options: ReadOptions) -> Dataset:
    first, *more = read_each(name, options)
    if more:
        raise InputError("Only reconstruct gives a result for each group. Choose one with --group, or give --by none.")
    return first


def read_each(name: DatasetName, options: ReadOptions) -> list[Dataset]:
    right_circular = options.right_circular
    if right_circular not in HANDEDNESS:
        right_circular = choose("handedness", right_circular.replace("−", "-"), HANDEDNESS)
    datasets = open_datasets(name, right_circular, options.calibration, _hints(options))
    if options.group is not None:
        datasets = [_group_in(datasets, options.group)]
    return [_with_ratio(each, options.bell_ratio) for each in datasets]


def _group_in(datasets: list[Dataset], value: str) -> Dataset:
    if not (groups := {each.group: each for each in datasets if each.group is not None}):
        raise InputError("--group needs a table, and --by to name its column.")
    if value in groups:  # Two may differ only in their case, which `choose` ignores.
        return groups[value]
    return groups[choose("group", value, groups)]


def _hints(options: TableOptions) -> Hints:
    column = options.column
    if isinstance(column, Mapping):
        pairs = [[str(role), str(name)] for role, name in column.items()]
    else:
        pairs = [str(each).split("=", 1) for each in ([column] if isinstance(column, str) else column or ())]
    if odd := [pair[0] for pair in pairs if len(pair) < 2 or not pair[1]]:
        raise InputError(f"--column {quoted(odd[0])} should be ROLE=NAME, as in counts=Ch12.")
    others = {each.name: getattr(options, each.name) for each in fields(Hints) if each.name != "columns"}
    return Hints(columns={role.strip(): name.strip() for role, name in pairs}, **others)


def _target(given: Any) -> Target | None:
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


def _with_ratio(dataset: Dataset, bell_ratio: float | str | None) -> Dataset:
    if bell_ratio is None:
        return dataset
    if (ratio := parse_ratio(bell_ratio)) is None:
        return replace(dataset, rows=with_free_ratio(dataset.rows))
    rows, factor = dataset.rows.without(RATIO), ratio / (dataset.bell_ratio or 1.0)
    scaled = replace(rows, efficiency=rows.efficiency * (1 + (factor - 1) * rows.bell))
    return replace(dataset, rows=scaled, bell_ratio=ratio)


def fit_settings(options: FitOptions) -> FitSettings:
    if 0 < options.resamples < 20:
        raise InputError("Error bars need at least 20 resamples. Give 0 to skip them.")
    method = choose("method", options.method, METHODS)
    return FitSettings(method, _target(options.target), options.resamples, options.seed)


def analyse(dataset: Dataset, protocol: str | None, chosen: FitSettings) -> Result:
    if protocol is None or (protocol := choose("protocol", protocol, [*PROTOCOLS, "all"])) == "all":
        return estimate_all(dataset, chosen)
    return estimate(dataset, protocol, chosen)
