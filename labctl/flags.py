"""The options that mean the same in every command, and the groups that they come in.

An experiment's own options are in its own file. Nothing here is slow to import, so that ``--help`` is quick.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated, Any, Protocol, TypeAlias, runtime_checkable

from labctl.files.text import bundled
from labctl.options import Flag, Options

DWELL_RANGE_S = (0.001, 86_400.0)
RESAMPLES = 500


@runtime_checkable
class AnyArray(Protocol):
    def __array__(self) -> Any: ...


Ket: TypeAlias = Any  # the amplitudes of HH, HV, VH and VV, as a list, an array or QuTiP's
DatasetName: TypeAlias = str | Path | Mapping[str, Any] | AnyArray | list[Any] | tuple[Any, ...]
SequenceName: TypeAlias = str | Path | Sequence[str | Ket] | AnyArray  # a file, a bundled name, or projectors


def bundled_sequences() -> list[str]:
    return list(bundled("labctl.sequences"))


Bench = Annotated[str | Path | None, Flag("B", "A bench file, or a bundled name. Simulations default to ideal.")]
Simulate = Annotated[bool, Flag(help="Swap every device for its twin.")]
Calibration = Annotated[str | Path | None, Flag("FILE", "Use this calibration in place of the bench's, or none.")]
Seed = Annotated[int | None, Flag("N", "Make the random numbers repeat.", (0, 2**63), is_for_commands=True)]
FixedSeed = Annotated[int, Flag("N", "The seed of the random numbers.", (0, 2**63))]
Mix = Annotated[float, Flag("P", "Add this fraction of white noise to the simulated source.", (0, 1))]
Speed = Annotated[float | None, Flag("X", "Pace the simulation at X times real time.", (1e-3, 1e9))]
Trace = Annotated[str | Path | None, Flag("FILE", "Append every byte to and from the devices to this file.")]

State = Annotated[str | Ket | None, Flag("S", "Prepare this state, such as Phi+, psi4 or DL+iAR, and compare with it.")]
Dwell = Annotated[float | None, Flag("SECONDS", "Count this long at every setting.", DWELL_RANGE_S, label="Dwell (s)")]
Report = Annotated[bool, Flag(help="Draw the report at the end.", is_for_commands=True)]

Projectors = Annotated[
    SequenceName,
    Flag(
        "SEQUENCE",
        "A YAML file, or optimal, mub, standard, pauli, jkmw, all, steady, precise or linear.",
        examples=bundled_sequences,
    ),
]
Order = Annotated[
    str | None,
    Flag(
        "shortest|listed|random", "The order of the projectors.", choices=lambda _: ("", "shortest", "listed", "random")
    ),
]
Separate = Annotated[bool, Flag(help="Take each of several protocols on its own, sharing no data.")]
Method = Annotated[
    str, Flag("linear|mle", "Linear inversion, or maximum likelihood.", choices=lambda _: ("mle", "linear"))
]

Source = Annotated[DatasetName, Flag("SOURCE", "A run folder, a count file, or paper:1 to paper:17.")]
StoredSource = Annotated[str | Path, Flag("SOURCE", "A run folder, a count file, or paper:1 to paper:17.")]
OneProtocol = Annotated[str | None, Flag("P", "Use only this protocol's rows.")]
RightCircular = Annotated[str, Flag("H-iV|H+iV", "What R means in the file.")]
Port = Annotated[int, Flag("N", "0 picks a free one.", (0, 65535))]
Campaign = Annotated[str | Path, Flag("CAMPAIGN", "A YAML file, or paper.")]


# Opening a bench.


@dataclass(frozen=True, kw_only=True)
class BenchOptions(Options):
    bench: Bench = None
    simulate: Simulate = False
    calibration: Calibration = None
    seed: Seed = None
    mix: Mix = 0.0
    speed: Speed = None
    trace: Trace = None


@dataclass(frozen=True)
class OpenOptions(BenchOptions):
    bench: Bench = None
    _: KW_ONLY
    state: Annotated[str | Ket | None, Flag("S", "What a simulated bench starts set up for.")] = None


@dataclass(frozen=True, kw_only=True)
class ConsoleOptions(OpenOptions):
    bench: Bench = None
    port: Port = 8764
    say: Callable[[str], None] = print


# Planning.


@dataclass(frozen=True)
class PlanOptions(Options):
    sequence: Projectors
    _: KW_ONLY
    bench: Bench = None
    state: State = None
    dwell: Dwell = None
    order: Order = None
    separate: Separate = False
    calibration: Calibration = None
    seed: FixedSeed = 0


@dataclass(frozen=True, kw_only=True)
class AdviceOptions(Options):
    budget: Annotated[float, Flag("SECONDS", "The bench time for one scan, moves included.", (1, 1e6))] = 200.0
    bench: Bench = None
    state: State = None
    mix: Mix = 0.0
    calibration: Calibration = None
    trials: Annotated[int, Flag("N", "Simulated scans of each protocol.", (2, 10_000))] = 30
    seed: FixedSeed = 0


# Analysing counts that are already taken.


@dataclass(frozen=True, kw_only=True)
class TableOptions(Options):
    """How to read a lab's own table."""

    column: Annotated[
        Mapping[str, str | int] | Sequence[str] | str | None,
        Flag("ROLE=NAME", "Say what a column is, by its heading or its number from 1.", is_repeated=True),
    ] = None
    labels: Annotated[str | None, Flag("ORDER", "Name unlabelled counts: HVDARL, or HV,DA,RL.")] = None
    window_ns: Annotated[
        float | None, Flag("N", "The full width of the window, for accidentals from singles.", (0, 1e6))
    ] = None
    averaged: Annotated[
        float | None, Flag("N", "Each value is the mean of N gates, or a rate over N seconds.", (1e-6, 1e9))
    ] = None
    by: Annotated[str | None, Flag("COLUMN", "Give a result for each of its values; or block, or none.")] = None
    sheet: Annotated[str | None, Flag("NAME", "The sheet, variable or key that holds the counts.")] = None
    bench: Annotated[str | Path | None, Flag("B", "Take a table's angles as this bench's mounts' positions.")] = None


@dataclass(frozen=True, kw_only=True)
class ReadOptions(TableOptions):
    right_circular: RightCircular = "H-iV"
    bell_ratio: Annotated[float | str | None, Flag("N|fit", "How much faster Bell rows count than local rows.")] = None
    calibration: Annotated[
        str | Path | None, Flag("FILE", "A self-calibration or, for a run, a calibration in place of its own.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class StateOptions(ReadOptions):
    method: Method = "mle"
    target: Annotated[
        str | Path | Any | None, Flag("S", "The state for the fidelity: a name, a run's folder or an exported matrix.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class FitOptions(StateOptions):
    protocol: OneProtocol = None
    resamples: Annotated[int, Flag("N", "Bootstrap resamples. 0 skips the error bars.", (0, 100_000))] = RESAMPLES
    seed: FixedSeed = 0


@dataclass(frozen=True)
class ReconstructOptions(FitOptions):
    source: Source


@dataclass(frozen=True)
class CompareOptions(StateOptions):
    source: Source
    _: KW_ONLY
    method: Method = "linear"


@dataclass(frozen=True)
class ReportOptions(FitOptions):
    source: StoredSource
    _: KW_ONLY
    out: Annotated[str | Path | None, Flag("FILE", "The page. By default it is named after the source.")] = None
    figures: Annotated[str | Path | None, Flag("DIR", "Also save each figure here as PDF, SVG and PNG.")] = None


@dataclass(frozen=True)
class ExportOptions(FitOptions):
    source: StoredSource
    _: KW_ONLY
    out: Annotated[str | Path, Flag("FILE", "Its ending picks the format: .csv .json .npz .mat .h5 .tex .txt")]
    format: Annotated[str | None, Flag("F", "csv, counts, json, npz, mat, hdf5, latex or kwiat.")] = None
    force: Annotated[bool, Flag(help="Replace the file if it exists.")] = False


# Campaigns.


@dataclass(frozen=True)
class CampaignOptions(Options):
    campaign: Campaign
    _: KW_ONLY
    bench: Bench = None
    simulate: Simulate = False
    calibration: Calibration = None


@dataclass(frozen=True, kw_only=True)
class NightOptions(CampaignOptions):
    seed: Seed = None
    speed: Speed = None
    out: Annotated[str | Path | None, Flag("DIR", "Its own folder. If a campaign is there, it goes on.")] = None
    report: Report = True
    service: Annotated[bool, Flag(help="As at boot: a campaign that was stopped stays stopped.")] = False
    progress: bool = False


@dataclass(frozen=True, kw_only=True)
class ServiceOptions(CampaignOptions):
    out: Annotated[str | Path, Flag("DIR", "The campaign's folder, as for campaign run.")]
    system: Annotated[str | None, Flag("systemd|windows", "By default, this PC's.")] = None
