"""What every experiment is: options, a way to acquire, and a way to analyse."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from labctl import flags
from labctl.analysis.estimate import FitSettings
from labctl.analysis.runs import RunModel
from labctl.bench.clock import stamp
from labctl.bench.rigs import Simulated
from labctl.bench.station import Station
from labctl.errors import InputError, suggest
from labctl.experiments.setup import Setup
from labctl.files.durable import write_output
from labctl.files.text import shell_word
from labctl.options import Flag, Option, Options, options_of
from labctl.records.calibrationfile import Calibration
from labctl.records.countsfile import csv_text, point_rows
from labctl.records.entries import Ledger
from labctl.records.headline import write_result
from labctl.records.keyed import plain
from labctl.records.runfolder import Manifest, RunFolder
from labctl.sequencer.engine import Engine, Observer
from labctl.sequencer.layout import fixed_positions
from labctl.sequencer.planner import Plan
from labctl.tomography import states
from labctl.version import VERSION

if TYPE_CHECKING:
    from labctl.views.drawing import Drawing


class HasJson(Protocol):
    def to_json(self) -> dict[str, Any]: ...


R = TypeVar("R", bound=HasJson, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Draft:
    """An experiment that has been checked against a bench, and needs only a folder and the axes' positions."""

    experiment: "Experiment[Any]"  # with all that was left open filled in
    name: str
    plan: Callable[[Mapping[str, float]], Plan]  # from where the axes stand
    calibration: Calibration | None
    rehearsal: Simulated | None
    state: str | None = None
    target: str | None = None
    numbered_in: tuple[Path, str] = (Path("runs"), "")  # the parent and the prefix of its folder, unless one is named
    files: Mapping[str, str] = field(default_factory=dict)  # for the folder to keep
    for_analysis: Mapping[str, Any] = field(default_factory=dict)  # further fields of the manifest
    notes: Sequence[str] = ()
    remarks: Sequence[str] = ()  # said before it starts
    gives_state: bool = False
    question: str | None = None  # to which the user must agree before it starts
    needs_same_devices: bool = True  # as its calibration was made with
    starts_from: Sequence[str] = ()  # the axes whose present positions it needs, and which homing would lose

    def manifest(self, setup: Setup, station: Station) -> Manifest:
        """Describe the run as it is about to begin, with the axes where they now stand."""
        clock, experiment = station.clock, self.experiment
        named = setup.named_calibration and (setup.calibration_path.resolve() if setup.calibration_path else "none")
        return Manifest(
            kind=experiment.kind(),
            name=self.name,
            options=experiment.stored_options(),
            software=VERSION,
            created_at=stamp(clock.now()),
            origin=setup.origin,
            bench=setup.bench.name,
            bench_path=str(setup.file.file.path.resolve()),
            essentials=setup.bench.essentials(),
            identities=station.identities,
            positions=station.readings(),
            unhomed=station.unhomed,
            calibration_path=str(named) if named else None,
            state=self.state,
            target=self.target,
            rehearsal=self.rehearsal and replace(self.rehearsal, elapsed_s=clock.monotonic()),
            notes=[*setup.file.notes, *setup.notes, *filter(None, [experiment.note]), *self.notes],
            **self.for_analysis,
        )

    def check_start(self, manifest: Manifest) -> None:
        for role in self.starts_from:
            if role in manifest.unhomed or manifest.positions[role] is None:
                raise InputError(
                    f"It is not known where {role} stands, so there is nowhere to start from or to go back to. "
                    f"Give --range {role}=LOW:HIGH to search in or, if it has a motor, home it and move it near "
                    "the peak."
                )


@dataclass(frozen=True)
class Acquisition:
    """A run that is being taken."""

    run: RunModel
    plan: Plan
    engine: Engine
    runner: Any  # the `Runner`, for an experiment that runs others


class Light(NamedTuple):
    """What a campaign needs in order to tell a dark setting from a loss of light."""

    fixed: dict[str, float]  # where the axes besides the analysers must stand for a probe
    share: Callable[[str], float | None] = lambda projector: None  # a projector's rate in any unit, if that is known


@dataclass(frozen=True, kw_only=True)
class Experiment(Options, ABC, Generic[R]):
    """The fields of a subclass are its options. Its folder's journal is all that passes from `acquire` to `analyse`."""

    keeps_trace: ClassVar[bool] = False  # whether its folder holds every byte that was exchanged with the devices

    out: Annotated[
        str | Path | None, Flag("DIR", "The run's own folder. By default the next in runs.", is_for_commands=True)
    ] = None
    note: Annotated[str | None, Flag("TEXT", "Record this, such as the sample and the pump's power.")] = None
    seed: flags.Seed = None
    report: flags.Report = True
    progress: bool = False

    @abstractmethod
    def draft(self, setup: Setup) -> Draft:
        """Refuse what the bench cannot do. No device is open yet."""

    def acquire(self, acquisition: Acquisition) -> None:
        """Take the points. To resume, this is simply called again."""
        acquisition.engine.take(acquisition.plan.steps)

    @abstractmethod
    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> R:
        """Make what can be made of the points so far."""

    @staticmethod
    @abstractmethod
    def text(result: Any) -> str:
        """Return a result as the terminal shows it."""

    @abstractmethod
    def page(self, run: RunModel, ledger: Ledger, result: Any) -> str:
        """Return a result's report."""

    def analysis_flags(self) -> tuple[str, ...]:
        """Name the flags of ``report`` and ``export`` that `analyse` heeds. The others are refused."""
        return ()

    def figures(self, result: Any) -> "dict[str, Drawing]":
        return {}

    def table(self, run: RunModel, ledger: Ledger) -> list[list[Any]]:
        """Return what an export holds, under a row of headings."""
        return point_rows(ledger, run.origin)

    def finish(self, folder: RunFolder, report: bool, observer: Observer) -> R:
        """Write all that follows from a finished journal. The bench is not needed."""
        run, ledger = RunModel(folder), folder.ledger()
        if ledger.taken:
            write_output(folder.path / "counts.csv", csv_text(point_rows(ledger, run.origin)))
        result = self.analyse(run, ledger, FitSettings(folder.manifest.method))
        write_result(folder.path, result.to_json())
        if report:
            write_output(folder.path / "report.html", self.page(run, ledger, result))
        return result

    def light(self, run: RunModel, plan: Plan) -> Light | None:
        """Return how a campaign is to watch the light, if it can."""
        return Light(fixed_positions(plan.steps[0]))

    def new_calibration(self, folder: RunFolder) -> Path | None:
        """Return the calibration that a finished run has made, for the bench to use from now on."""
        return None

    def despite_edits(self) -> Self:
        """Return this experiment as it goes on if the user has allowed that its own file was edited."""
        raise InputError("--edited applies only to your own experiment. Leave it out.")

    def check_resumable(self) -> None:
        """Refuse to go on if something besides the bench has changed since the start."""

    def resume_command(self, folder: RunFolder) -> str:
        return f"labctl resume {shell_word(folder.path)}"

    @classmethod
    def called_with(cls, *arguments: Any, **options: Any) -> Self:
        """Make one from the arguments of its function or method."""
        known = [option.name for option in cls.public_options()]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"The {cls.kind()} has no option {unknown[0]!r}. {suggest(unknown[0], known)}")
        return cls(*arguments, **options)

    @classmethod
    def kind(cls) -> str:
        return cls.__module__.rpartition(".")[2]

    @classmethod
    def public_options(cls) -> list[Option]:
        """List the options, its own before those that it inherits."""
        own = vars(cls).get("__annotations__", {})
        listed = [each for each in options_of(cls).values() if each.flag or each.name == "progress"]
        return sorted(listed, key=lambda each: each.name not in own)

    @property
    def own_folder(self) -> Path | None:
        return Path(self.out).expanduser() if self.out else None

    def stored_options(self) -> dict[str, Any]:
        """Return the options that were given, for JSON."""
        options = options_of(type(self))
        given = {name: getattr(self, name) for name in options if name not in ("note", "report", "progress")}
        return {name: plain(value) for name, value in given.items() if value is not options[name].default}


@dataclass(frozen=True, kw_only=True)
class Measurement(Experiment[R], ABC):
    """An experiment on the state of the light."""

    state: flags.State = None
    target: Annotated[str | flags.Ket | None, Flag("S", "Compare with this state, and prepare nothing.")] = None
    dwell: flags.Dwell = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("state", "target"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, states.as_text(given))

    def aimed(self, setup: Setup, otherwise: str | None = None) -> Self:
        """Fill in the target: the state that is prepared, or else the one that a simulation was set up for."""
        return replace(self, target=self.target or self.state or otherwise or setup.simulated_state)

    def drafted(self, setup: Setup, name: str, plan: Callable[[Mapping[str, float]], Plan]) -> Draft:
        rehearsal = setup.simulated
        # A frame makes its own state out of whatever the source emits, so no imagined operator is needed.
        is_made_by_frame = (
            self.state and not setup.bench.preparers and setup.optics.tuned_setting(self.state) is not None
        )
        if rehearsal and self.state and not is_made_by_frame:
            rehearsal = rehearsal.making(self.state, setup.bench)
        return Draft(
            experiment=self,
            name=name,
            plan=plan,
            calibration=setup.calibration,
            rehearsal=rehearsal,
            state=self.state,
            target=self.target,
        )
