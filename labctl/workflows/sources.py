"""The one reader of every command that takes counts: its flags, and its folders and patterns."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from labctl.analysis.corrections import RATIO, with_free_ratio
from labctl.analysis.datasets import as_dataset, check_exists, open_counts, open_dataset
from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.targets import Target
from labctl.bench.benchfile import parse_ratio
from labctl.errors import InputError, LabctlError, StorageError, choose, quoted
from labctl.flags import DatasetName
from labctl.flags.analysis import ReadOptions
from labctl.records.answers import Refused
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.dataset import Dataset
from labctl.records.result import Result
from labctl.records.routinecounts import KINDS
from labctl.records.runfolder import RunFolder
from labctl.tables import savedflags
from labctl.tables.containers import SUFFIXES
from labctl.tables.headings import role_named
from labctl.tables.hints import DASHES, PLATES, Hints
from labctl.tables.reading import Counts
from labctl.tomography import states
from labctl.tomography.states import HANDEDNESS


class _Named(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def group(self) -> str | None: ...


S = TypeVar("S", bound=_Named)
T = TypeVar("T")
MOST_FILES = 2000
SUMMARY = "labctl-summary.csv"  # the table of several results
_CHOICES = {
    "kind": ("kind of measurement", KINDS),
    "dash": ("meaning of a dash", DASHES),
    "first_plate": ("plate", PLATES),
    "right_circular": ("handedness", HANDEDNESS),
}


def each_source(names: Iterable[DatasetName]) -> list[DatasetName]:
    return [source for name in names for source in sources_in(name) or [name]]


def sources_in(name: DatasetName) -> list[DatasetName] | None:
    """Spell out a folder, a pattern, a campaign's finished runs or ``paper:all``. One source gives None."""
    if not isinstance(name, str | Path):
        return None
    if str(name).lower() == "paper:all":
        return [f"paper:{number}" for number in range(1, 18)]
    path = Path(name).expanduser()
    if (campaign := CampaignFolder(path)).exists:
        done = [number for number, record in campaign.logbook().runs.items() if record["status"] == "done"]
        found = [campaign.run(number).path for number in done if campaign.queue.job(number).determines]
        lack = "has no finished run"
    elif path.is_dir() and not RunFolder(path).exists:
        found = _in_order(each for each in path.iterdir() if each.suffix.lower() in SUFFIXES or RunFolder(each).exists)
        lack = f"has no run, and no file that ends in one of {' '.join(SUFFIXES)}"
    elif re.search(r"[*?]|\[.*\]", str(name)) and not path.exists():  # Windows leaves a pattern to the program.
        matches = Path(path.anchor).glob(str(path.relative_to(path.anchor)).replace("**", "*"))
        found = _in_order(each for each in matches if each.is_file() or RunFolder(each).exists)
        lack = "matches no file"
    else:
        return None
    if not found:
        raise InputError(f"{name} {lack}.")
    if len(found) > MOST_FILES:
        raise InputError(f"{name} has {len(found)} files, and the limit is {MOST_FILES}.")
    return [*found]


def _in_order(paths: Iterable[Path]) -> list[Path]:
    """Put scan9 before scan10. Leave out hidden files, a spreadsheet's lock and labctl's own."""

    def key(path: Path) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path).lower())]

    return sorted((each for each in paths if not each.name.startswith((".", "~$", savedflags.NAME, SUMMARY))), key=key)


def one_or_several(
    names: Sequence[DatasetName],
    options: ReadOptions,
    opened: Callable[[DatasetName], Sequence[S]],
    result_of: Callable[[S], T],
) -> T | list[T | Refused]:
    """Return the result of one source, or a list for several, a folder, a pattern or a file's groups."""

    def each_result(parts: Sequence[S]) -> list[T | Refused]:
        return [or_refused(part.name, partial(result_of, part)) for part in parts]

    if sources := each_source(names) if names[1:] else sources_in(names[0]):
        results: list[T | Refused] = []
        for source in sources:
            parts = or_refused(source, partial(opened, source))
            results += [parts] if isinstance(parts, Refused) else each_result(parts)
        return results
    if (parts := opened(names[0]))[0].group is None or options.group is not None:
        return result_of(parts[0])
    results = each_result(parts)
    if all(isinstance(each, Refused) for each in results):
        return result_of(parts[0])  # This raises its error.
    return results


def check_exist(names: Iterable[DatasetName]) -> None:
    """A name that was mistyped is no bad file, to be left out of a result that rests on them all."""
    for name in names:
        if isinstance(name, str | Path) and not str(name).lower().startswith("paper:"):
            check_exists(name)


def or_refused(name: object, action: Callable[[], T]) -> T | Refused:
    """Let one of several sources fail by itself. A full disk concerns them all."""
    try:
        return action()
    except StorageError:
        raise
    except LabctlError as refusal:
        return Refused(source=str(name) if isinstance(name, str | Path) else "counts", error=str(refusal))


def read(name: DatasetName, options: ReadOptions, target: Target | None = None) -> Dataset:
    """Read one tomography."""
    return as_state(read_one(name, options, target), options)


def as_state(counts: Counts, options: ReadOptions) -> Dataset:
    return as_dataset(counts, hints_of(options).as_flags())


def read_one(name: DatasetName, options: ReadOptions, target: Target | None = None) -> Counts:
    if sources := sources_in(name):
        raise InputError(f"{name} stands for {len(sources)} sources, and this takes one, such as {sources[0]}.")
    first, *more = read_each(name, options, target)
    if more:
        raise InputError(
            f"This takes one result, and there are {len(more) + 1}. Add, for example: --group {first.group}"
        )
    return first


def read_each(name: DatasetName, options: ReadOptions, target: Target | None = None) -> list[Counts]:
    """Read one source, which ``by`` may split into groups."""
    found = open_counts(name, hints_of(options), options.calibration, target, options.save_flags)
    if options.group is not None:
        found = [_group_in(found, options.group)]
    return [_with_ratio(each, options.bell_ratio) for each in found]


def _group_in(found: list[Counts], value: str) -> Counts:
    if not (groups := {each.group: each for each in found if each.group is not None}):
        raise InputError("--group needs a table, and --by to name its column.")
    if value in groups:  # Two may differ only in their case, which `choose` ignores.
        return groups[value]
    return groups[choose("group", value, groups)]


def hints_of(options: ReadOptions) -> Hints:
    given = {each.name: getattr(options, each.name) for each in fields(Hints)}
    for name, (what, choices) in _CHOICES.items():
        if given[name] is not None:
            given[name] = choose(what, given[name].replace("−", "-"), choices)
    if not isinstance(options.ports, str | None):
        given["ports"] = ",".join(map(str, options.ports))
    if isinstance(column := options.column, Mapping):
        pairs = [[str(role), str(name)] for role, name in column.items()]
    else:
        pairs = [str(each).split("=", 1) for each in ([column] if isinstance(column, str) else column or ())]
    if odd := [pair[0] for pair in pairs if len(pair) < 2 or not pair[1]]:
        raise InputError(f"--column {quoted(odd[0])} should be ROLE=NAME, as in counts=Ch12.")
    given["column"] = {role_named(role): name.strip() for role, name in pairs}
    return Hints(**given)


def target_of(given: Any) -> Target | None:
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


def _with_ratio(counts: Counts, bell_ratio: float | str | None) -> Counts:
    if bell_ratio is None or not isinstance(counts, Dataset):
        return counts
    if (ratio := parse_ratio(bell_ratio)) is None:
        return replace(counts, rows=with_free_ratio(counts.rows))
    rows, factor = counts.rows.without(RATIO), ratio / (counts.bell_ratio or 1.0)
    scaled = replace(rows, efficiency=rows.efficiency * (1 + (factor - 1) * rows.bell))
    return replace(counts, rows=scaled, bell_ratio=ratio)
