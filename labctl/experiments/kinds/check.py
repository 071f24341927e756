"""Say in a minute or two whether the calibration still holds."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np

from labctl import flags
from labctl.analysis.age import NEVER_CHECKED
from labctl.analysis.estimate import FitSettings
from labctl.analysis.runs import RunModel
from labctl.calibration import check, series
from labctl.calibration.inspection import Baseline
from labctl.errors import InputError, LabctlError
from labctl.experiments.base import Acquisition, Draft, Light
from labctl.experiments.kinds.calibration import RESULT, StretchedDwell, is_labs_own
from labctl.experiments.reference import Reference
from labctl.experiments.routine import Narrated, RoutineResult
from labctl.experiments.setup import Setup
from labctl.files.durable import write_file
from labctl.options import Flag
from labctl.records import checkfile
from labctl.records.calibrationfile import VERSION, Calibration, LastCheck, with_newer_tuning
from labctl.records.checkverdict import Quantity, Verdict
from labctl.records.entries import Ledger
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer
from labctl.sequencer.planner import Plan
from labctl.tomography import states
from labctl.views import checks
from labctl.views.formatting import with_error

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class Checked(RoutineResult):
    """``passed`` is whether the calibration held as it was. ``moved`` lists roles and detectors."""

    passed: bool
    moved: list[str]
    updated: bool
    quantities: list[Quantity]

    @property
    def calls_for_action(self) -> bool:
        return not (self.passed or self.updated)

    def rows(self) -> list[list[str]]:
        rows = [["Quantity", "Calibrated", "Change", "Limit", ""]]
        for each in self.quantities:
            verdict = "MOVED" if each.moved else "holds" if each.settled else "not settled"
            rows.append(
                [each.name, f"{each.calibrated:.4f}", with_error(each.change, each.error), f"{each.limit:.2g}", verdict]
            )
        return rows if self.quantities else []

    @property
    def has_figure(self) -> bool:
        return bool(self.quantities)

    def draw(self, figure: "Figure") -> None:
        from labctl.views.drawing import BLUE, RED

        axes, places = figure.add_axes((0.27, 0.15, 0.7, 0.78)), np.arange(len(self.quantities))
        axes.axvspan(-1, 1, color="#eeeeee")
        for place, each in zip(places, self.quantities, strict=True):
            colour = RED if each.moved else BLUE
            axes.errorbar(each.change / each.limit, place, xerr=each.error / each.limit, fmt="o", ms=4, color=colour)
        axes.set_yticks(places, [each.name for each in self.quantities])
        reach = 1.1 * max(1.5, *((abs(each.change) + each.error) / each.limit for each in self.quantities))
        axes.set(xlabel=self.x_label, xlim=(-reach, reach), ylim=(len(places) - 0.5, -0.5))


@dataclass(frozen=True, kw_only=True)
class Check(Narrated[Checked]):
    """Test the calibration against the bench, and name what has moved. With ``update``, measure that and amend it."""

    state: Annotated[
        str | flags.Ket | None,
        Flag("S", "What the source emits meanwhile. By default, what it did for the calibration."),
    ] = None
    update: Annotated[bool, Flag(help="Measure what has moved, and amend the calibration.")] = False
    dwell: StretchedDwell = check.DWELL_S
    calibration_file: str | None = None  # It is filled in if the calibration in use is the lab's own file.
    through_fibres: bool = False  # The same if the tuned state is the reference.

    def draft(self, setup: Setup) -> Draft:
        bench, calibration = setup.bench, setup.calibration
        if not (calibration and calibration.parts) and not setup.calibrates_first:
            raise InputError("There is no calibration to check. Make one with labctl calibrate, or give --calibration.")
        tuned = Reference.through_fibres(bench, calibration, None if self.state is None else states.as_text(self.state))
        reference = tuned.state if tuned else series.reference_state(bench, (), self._stated(setup))
        known = series.knowledge_of(tuned.bench if tuned else bench, calibration, reference)
        plan = Plan.of(check.NAME, bench, check.outline(known, self.dwell), None, is_outline=True)
        emits_entangled = not tuned and not states.is_product(reference)
        if calibration and emits_entangled and not calibration.light_of(reference):
            plan = replace(plan, warnings=[checks.about_unseen_light(reference)])
        is_set_by_hand = not (setup.simulated or tuned) and "pump" not in bench.axes
        return Draft(
            experiment=replace(self, state=reference, calibration_file=checked_file(setup), through_fibres=bool(tuned)),
            name=check.NAME,
            plan=lambda start: plan,
            calibration=calibration,
            rehearsal=setup.simulated if tuned else setup.simulated and replace(setup.simulated, emits=reference),
            state=reference,
            remarks=[f"The source must emit {reference} throughout."] if is_set_by_hand else [],
        )

    def _stated(self, setup: Setup) -> str | None:
        """With nobody to set the source, it emits what the bench file says."""
        if self.state is not None:
            return states.as_text(self.state)
        if "pump" in setup.bench.axes:
            return None
        if setup.is_unattended and not setup.simulated and not setup.bench.layout.source_state:
            raise InputError(
                "checking unattended needs to know the source. Give optics.source_state in the bench file."
            )
        references = [part.reference for part in setup.calibration.parts.values()] if setup.calibration else []
        return None if setup.is_unattended else next(filter(None, references), None)

    def acquire(self, acquisition: Acquisition) -> None:
        engine, folder = acquisition.engine, acquisition.run.folder
        calibration, reference = folder.calibration, Reference.of(folder, engine.station.bench)
        assert calibration
        if self.calibration_file:  # It may have been stopped for long.
            _refuse_if_changed(Path(self.calibration_file), calibration)
        known = series.knowledge_of(reference.bench, calibration, reference.state)
        baseline = Baseline.of(known, calibration, reference.state)
        if source := sorted(known.resting().keys() - engine.ledger.moved):
            engine.record("moved", axes=source)  # A campaign then puts these back, even if the check is cut short.
        with reference.prepared(acquisition):
            check.Checker(baseline, self.dwell, self.update).run(engine)
        after = self._afterwards(folder, _verdict_in(engine.ledger)) or calibration
        known = replace(known, values=known.values | after.values)
        engine.station.move(series.parked(known, folder.manifest, source=known.resting()))

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Checked:
        verdict, common = _verdict_in(ledger), self.common(run, ledger)
        updated = self.update and bool(verdict.offsets)
        # What an earlier check found is overtaken by this one.
        common["warnings"] = [text for text in common["warnings"] if text != run.about_last_check()]
        common["warnings"] += checks.warnings(verdict, run.manifest.state)
        common["notes"] = [text.replace(NEVER_CHECKED, "") for text in common["notes"]]
        common["notes"] += checks.notes(verdict)
        amended_in = (self.calibration_file or run.folder.path / RESULT) if updated else None
        return Checked(
            **common,
            finding=checks.finding(verdict, run.manifest.state, amended_in),
            x_label="Change, over its limit",
            y_label="Quantity",
            curves=[],
            passed=verdict.holds,
            moved=list(verdict.moved),
            updated=updated,
            quantities=list(verdict.quantities),
        )

    def analysis_flags(self) -> tuple[str, ...]:
        return ()

    def finish(self, folder: RunFolder, report: bool, observer: Observer) -> Checked:
        verdict, copy = _verdict_in(folder.ledger()), folder.path / RESULT
        # Resuming a check that ended long ago must not put back its old verdict.
        if (after := self._afterwards(folder, verdict)) and not copy.exists():
            if self.calibration_file:
                self._record(Path(self.calibration_file), folder, after, observer)
            write_file(copy, after.to_yaml())
        result = super().finish(folder, report, observer)
        if verdict.problem:
            why = checks.refusal(verdict, folder.manifest.state)
            raise LabctlError(f"The check has no verdict: {why} Its data is in {folder.path}")
        return result

    def _afterwards(self, folder: RunFolder, verdict: Verdict) -> Calibration | None:
        """Return the calibration with this check's verdict and any amendment, unless there is no verdict."""
        if verdict.problem or not (calibration := folder.calibration):
            return None
        if updated := self.update and bool(verdict.offsets):
            stated = {each.name: each.calibrated for each in verdict.quantities}
            calibration = calibration.amended(verdict.offsets, np.array(verdict.covariance), stated)
            # The bench file may hold a copy of an old value, which must not pass for an edit since.
            parts = {name: part.made_on(folder.bench_file.bench) for name, part in calibration.parts.items()}
            calibration = calibration.model_copy(update={"parts": parts})
        last = LastCheck(
            date=verdict.date, moved=tuple(verdict.moved), updated=updated, unexplained=bool(verdict.unexplained)
        )
        return calibration.model_copy(update={"version": VERSION, "last_check": last})

    def _record(self, path: Path, folder: RunFolder, after: Calibration, observer: Observer) -> None:
        """Note the verdict beside the lab's file, and amend that if there is an amendment."""
        assert folder.calibration and after.last_check
        _refuse_if_changed(path, folder.calibration, after)
        if after.last_check.updated:
            write_file(path, with_newer_tuning(after, path, folder.calibration).to_yaml())
            observer.say(f"The calibration as it was is kept in {folder.path / 'calibration.yaml'}.")
        checkfile.write(path, after, after.last_check)

    def light(self, run: RunModel, plan: Plan) -> Light:
        return Reference.of(run.folder, run.optics.bench).light(run.calibration)

    def new_calibration(self, folder: RunFolder) -> Path | None:
        copy = folder.path / RESULT
        return copy if copy.exists() and not self.calibration_file else None


def _refuse_if_changed(path: Path, *calibrations: Calibration) -> None:
    if not checkfile.has_values_of(path, *calibrations):
        raise InputError(f"{path} has changed since this check began, so the verdict is not of it. Check again.")


def _verdict_in(ledger: Ledger) -> Verdict:
    stored = ledger.decisions.get(check.VERDICT)
    return Verdict.from_json(stored) if stored else Verdict(problem="it is not finished.")


def checked_file(setup: Setup) -> str | None:
    """Return the lab's own file that a verdict bears on. A rehearsal may borrow it, but says nothing of the bench."""
    path, calibration = setup.calibration_path, setup.calibration
    is_own = path and calibration and calibration.origin == setup.origin and is_labs_own(path)
    return str(path.resolve()) if path and is_own else None
