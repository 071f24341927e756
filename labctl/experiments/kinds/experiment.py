"""Run your own experiment from a Python file."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import update_wrapper
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from labctl.analysis.estimate import FitSettings, notable_warnings
from labctl.analysis.runs import RunModel
from labctl.errors import DeviceError, InputError, StorageError, suggest
from labctl.experiments import arguments, userfile
from labctl.experiments.base import Acquisition, Draft, Measurement
from labctl.experiments.finishing import write_missing
from labctl.experiments.moves import Move
from labctl.experiments.openbench import OpenBench, in_use, runner_of
from labctl.experiments.registry import experiment_of
from labctl.experiments.routine import Routine, RoutineResult
from labctl.experiments.script import Diverged, Script, answers, as_stored, inner_runs
from labctl.experiments.setup import Setup
from labctl.files import python
from labctl.files.durable import write_output
from labctl.options import Flag, options_of
from labctl.records.countsfile import csv_text
from labctl.records.entries import Ledger, Step
from labctl.records.headline import read_result
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer
from labctl.sequencer.planner import Plan
from labctl.views.records import RecordTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class Records(RoutineResult):
    """What a user's own experiment has recorded."""

    records: list[dict[str, Any]]  # one for each call of ``record``
    runs: list[Path]  # the folders of the runs inside it
    arguments: dict[str, Any]  # those that were given
    returned: Any  # by the function, if JSON can hold it

    def rows(self) -> list[list[str]]:
        return RecordTable(self.records).shown()

    def draw(self, figure: "Figure") -> None:
        RecordTable(self.records).draw(figure)


class UserFunction:
    """A function that is marked ``@labctl.experiment``. Call it with an open bench."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.function, self.name = function, function.__name__
        self.options = arguments.options_of_function(function)
        self.path, self.code = userfile.origin_of(function)

    def __call__(self, bench: OpenBench, /, *given: Any, **named: Any) -> Records:
        """Besides its own arguments it takes ``out``, ``note``, ``report`` and the other flags of a run."""
        if not isinstance(bench, OpenBench):
            raise InputError(
                f"{self.name} needs an open bench: with labctl.open_bench(...) as bench: {self.name}(bench)"
            )
        flags = {
            name: named.pop(name) for name in options_of(Measurement) if name in named and name not in self.options
        }
        arguments.check_names(self.name, self.options, dict(zip(self.options, given, strict=False)) | named)
        values = dict(list(inspect.signature(self.function).bind(bench, *given, **named).arguments.items())[1:])
        experiment = UserExperiment(f"{self.path or ''}:{self.name}", function=self, **flags)
        return runner_of(bench).commands.perform(experiment.calling(self, values))

    def resume(
        self, bench: OpenBench, folder: str | Path, *, edited: bool = False, report: bool = True, progress: bool = False
    ) -> Records:
        """Go on with a run of this function, even if it has no file of its own, as in a notebook."""
        run = RunFolder(Path(folder).expanduser())
        if not isinstance(experiment := experiment_of(run), UserExperiment) or run.manifest.name != self.name:
            raise InputError(f"{folder} holds a run of {run.manifest.name}, not of {self.name}.")
        experiment = replace(experiment.despite_edits() if edited else experiment, function=self)
        result: Records = runner_of(bench).resume(run, experiment, report, progress)
        return result


@dataclass(frozen=True)
class UserExperiment(Routine[Records]):
    """Run the function that a file marks ``@labctl.experiment``. ``set`` gives its arguments.

    ``state`` is prepared before it starts. ``dwell`` and ``target`` are for the runs inside it that give none.
    """

    file: Annotated[str | Path, Flag("FILE.py", "If it has several experiments, name one as FILE.py:FUNCTION.")]
    _: KW_ONLY
    set: Annotated[
        Mapping[str, Any] | Sequence[str] | str | None,
        Flag("NAME=VALUE", "Give one of the function's arguments.", is_repeated=True),
    ] = None
    # These three are filled in when it starts.
    values: dict[str, Any] | None = None  # of the arguments, as they are stored
    digest: str | None = None  # of the code, unless that may have been edited
    about: str = ""  # the first line of the function's docstring
    function: UserFunction | None = field(default=None, repr=False)  # if the user's program already has it

    @property
    def path(self) -> Path | None:
        file = self._parts[0]
        return Path(file).expanduser() if file else None

    @property
    def function_name(self) -> str:
        return self._parts[1]

    @property
    def _parts(self) -> tuple[str, str]:
        file, colon, name = str(self.file).rpartition(":")
        return (file, name) if colon and name.isidentifier() else (str(self.file), "")

    def calling(self, function: UserFunction, values: Mapping[str, Any]) -> "UserExperiment":
        stored = {}
        for name, option in function.options.items():
            if name in values:
                stored[name] = arguments.stored(name, values[name])
            elif type(option.default) in (bool, int, float, str):  # so that the report can show it
                stored[name] = arguments.stored(name, option.default)
        file = f"{function.path or ''}:{function.name}"
        about, digest = (inspect.getdoc(function.function) or "").partition("\n")[0], userfile.digest_of(function.code)
        return replace(self, file=file, set=None, values=stored, digest=digest, about=about, function=function)

    def stored_options(self) -> dict[str, Any]:
        return replace(self, function=None).stored_options() if self.function else super().stored_options()

    def steps(self, setup: Setup, start: Mapping[str, float]) -> list[Step]:
        return []

    def draft(self, setup: Setup) -> Draft:
        if setup.calibration_path and setup.calibration_path.exists():  # The function itself may make it.
            _ = setup.calibration
        ready, name, code = self, self._parts[1], ""
        if setup.is_plan:  # Planning runs none of the user's code.
            path = self._located(setup)
            python.parse(path, python.code_of(path))
            name = name or path.stem
        else:
            function = self.function or _load(self._located(setup), name, self.digest)
            ready = replace(self, function=function) if self.values is not None else self._with_arguments(function)
            name, code = function.name, function.code
        if ready.state:
            Move({}, state=ready.state).targets(setup, {})
        plan = Plan.of(name, setup.bench, [], ready.state, is_outline=True)
        plan = replace(
            plan, warnings=["Only the function itself knows how long it takes, so no time is allowed for it."]
        )
        return Draft(
            experiment=ready,
            name=name,
            plan=lambda start: plan,
            calibration=None,  # Each run inside it keeps its own.
            rehearsal=setup.simulated,
            state=ready.state,
            target=ready.target,
            files={"code.txt": code},
        )

    def despite_edits(self) -> Self:
        return replace(self, digest=None)

    def check_resumable(self) -> None:
        if self.function:
            userfile.check_unchanged(self.function.path or self.function.name, self.function.code, self.digest)
        elif self.path:
            userfile.check_unchanged(self.path, userfile.code_to_resume(self.path), self.digest)
        else:
            name = self._parts[1]
            raise InputError(f"{name} has no file of its own. Where it is defined, call: {name}.resume(bench, FOLDER)")

    def resume_command(self, folder: RunFolder) -> str:
        if self.path:
            return super().resume_command(folder) + ("" if self.digest else " --edited")
        return f"{self._parts[1]}.resume(bench, {str(folder.path)!r}{'' if self.digest else ', edited=True'})"

    def acquire(self, acquisition: Acquisition) -> None:
        engine, folder = acquisition.engine, acquisition.run.folder
        function = self.function or _load(self.path or Path(), self._parts[1], self.digest)
        values = {name: arguments.restored(value) for name, value in (self.values or {}).items()}
        bench, is_loaded = OpenBench(acquisition.runner), userfile.is_loaded(function.function)
        is_edited = not self.digest and userfile.digest_of(function.code) != acquisition.run.manifest.options["digest"]
        beside = function.path.parent if function.path else Path()
        try:
            with (
                in_use(bench),
                python.importing_beside(function.path) if is_loaded and function.path else nullcontext(),
                Script(acquisition, self, beside, function.code if is_edited else None).following(),
            ):
                if self.state:
                    bench.move(state=self.state)
                returned = function.function(bench, **values)
            with suppress(InputError):
                engine.decide("returned", lambda: as_stored("returned", returned))
        except (DeviceError, StorageError, Diverged):
            raise
        except (Exception, SystemExit) as error:
            engine.record("event", kind="failed", text=f"{type(error).__name__}: {error}"[:500])
            if not is_loaded:
                raise  # The user's own program called it, and Python will show the traceback.
            raise userfile.explained(error, function.name, folder.path) from error
        finally:
            with suppress(StorageError):
                self._write_records(acquisition.run, engine.ledger)

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Records:
        table, common = RecordTable(_records(ledger)), self.common(run, ledger)
        runs = [each.path for each in inner_runs(run.folder.path, ledger)]
        common["notes"] = [
            *run.manifest.notes,
            *(event["text"] for event in ledger.events if event["kind"] == "edited"),
        ]
        if not ledger.finished:
            common["notes"].append("It is not finished.")
        if not ledger.finished and ledger.events and ledger.events[-1]["kind"] == "failed":
            common["warnings"].append(f"It ended with {ledger.events[-1]['text']}")
        if doubtful := [path.name for path in runs if notable_warnings(read_result(path) or {})]:
            common["warnings"].append(f"These runs inside it have warnings of their own: {', '.join(doubtful)}.")
        return Records(
            **common,
            finding=table.finding,
            x_label=table.x_label,
            y_label=", ".join(curve.name for curve in table.curves),
            curves=table.curves,
            records=table.records,
            runs=runs,
            arguments={name: as_stored(name, arguments.restored(x)) for name, x in (self.values or {}).items()},
            returned=ledger.decisions.get("returned"),
        )

    def analysis_flags(self) -> tuple[str, ...]:
        return ()

    def details(self, run: RunModel, ledger: Ledger, result: Any) -> dict[str, str]:
        points = [
            *ledger.taken,
            *(point for each in inner_runs(run.folder.path, ledger) for point in each.ledger().taken),
        ]
        given = {name: value for name in ("state", "dwell") if (value := getattr(self, name))} | result.arguments
        own = {
            "About": self.about,
            "File": self._parts[0],
            "Arguments": ", ".join(f"{k}={v}" for k, v in given.items()),
        }
        details = own | super().details(run, ledger, result)
        details["Counting"] = f"{sum(point.seconds for point in points):.1f} s in {len(points)} points"
        return {
            name: text for name, text in details.items() if text and name not in ("Sequence", "Moving", "Calibration")
        }

    def links(self, run: RunModel, result: Any) -> dict[str, str]:
        inside = [path.relative_to(run.folder.path) for path in result.runs if path.is_relative_to(run.folder.path)]
        return {
            path.name: f"{path.as_posix()}/report.html"
            for path in inside
            if (run.folder.path / path / "report.html").exists()
        }

    def table(self, run: RunModel, ledger: Ledger) -> list[list[Any]]:
        return RecordTable(_records(ledger)).cells()

    def finish(self, folder: RunFolder, report: bool, observer: Observer) -> Records:
        ledger = folder.ledger()
        self._write_records(RunModel(folder), ledger)
        for _, answer in answers(ledger) if report else ():
            if isinstance(answer, dict) and answer.keys() == {"folder", "report"} and answer["report"]:
                write_missing(folder.path / answer["folder"], report=True)
        return super().finish(folder, report, observer)

    def light(self, run: RunModel, plan: Plan) -> None:
        """A count that the function has acted on cannot be taken again. The runs inside it are watched as any are."""

    def _located(self, setup: Setup) -> Path:
        return ((setup.beside or Path()) / (self.path or "")).resolve()

    def _with_arguments(self, function: UserFunction) -> "UserExperiment":
        given = arguments.settings_in(self.set)
        # A flag such as --dwell is meant for the function's own argument of that name, if it has one.
        flags = {name: getattr(self, name) for name in ("state", "target", "dwell") if name in function.options}
        given = {name: value for name, value in flags.items() if value is not None} | given
        arguments.check_names(function.name, function.options, given)
        values = {name: arguments.converted(function.options[name], value) for name, value in given.items()}
        cleared: dict[str, Any] = dict.fromkeys(flags)
        return replace(self, **cleared).calling(function, values)

    def _write_records(self, run: RunModel, ledger: Ledger) -> None:
        if _records(ledger):
            write_output(run.folder.path / "records.csv", csv_text(self.table(run, ledger)))


def _records(ledger: Ledger) -> list[dict[str, Any]]:
    return [dict(answer) for verb, answer in answers(ledger) if verb == "record"]


def functions_in(path: Path, code: str, name: str) -> dict[str, UserFunction]:
    """Run a file, and return its experiment of that name or, with no name, all of them."""
    members = vars(userfile.load(path, code)).values()
    found = {each.name: each for each in members if isinstance(each, UserFunction) and each.path == path.resolve()}
    if not found:
        raise InputError(f"{path} has no experiment at its top level. Put @labctl.experiment above a function.")
    if name and name not in found:
        raise InputError(f"{path} has no experiment {name} at its top level. {suggest(name, found)}")
    return {name: found[name]} if name else found


def _load(path: Path, name: str, digest: str | None) -> UserFunction:
    code = userfile.code_to_resume(path) if digest else python.code_of(path)
    userfile.check_unchanged(path, code, digest)
    if len(found := functions_in(path, code, name)) == 1:
        return next(iter(found.values()))
    raise InputError(
        f"{path} has several experiments: {', '.join(found)}. Name one, as in {path.name}:{next(iter(found))}"
    )
