"""Make a state through unknown fibres, or peak a rate."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from labctl import flags
from labctl.analysis.estimate import FitSettings
from labctl.analysis.runs import RunModel
from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.errors import InputError, choose
from labctl.experiments import keeping, tuned
from labctl.experiments.base import Acquisition, Draft, Light
from labctl.experiments.ranges import axes_with_ranges
from labctl.experiments.routine import Narrated, RoutineResult
from labctl.experiments.setup import Setup
from labctl.experiments.tuned import Tuned
from labctl.optics.preparing import prepare
from labctl.optics.quantities import FRAME, turn_names
from labctl.options import Flag
from labctl.records.calibrationfile import Calibration, optics_of, values_of
from labctl.records.entries import Ledger
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer
from labctl.sequencer.layout import fixed_positions
from labctl.sequencer.planner import Plan
from labctl.tomography import states
from labctl.tuning import maximising, solving
from labctl.tuning.lightpath import LightPath
from labctl.tuning.maximising import Maximiser
from labctl.tuning.merits import MERITS, Merit
from labctl.tuning.solving import Tuner

if TYPE_CHECKING:
    from labctl.views.drawing import Drawing


@dataclass(frozen=True, kw_only=True)
class Tune(Narrated[Tuned]):
    """Solve for the setting that makes ``target``, or ``maximise`` a figure over some ``axes``. They stay there."""

    target: Annotated[
        str | flags.Ket | None, Flag("S", "The state to make. With --maximise, the state to compare with.")
    ] = None
    frame: Annotated[
        bool | None,
        Flag(
            help="Have the analysers take up the fibres. By default, only if nothing else can, or they do already.",
            choices=lambda _: ("", "yes", "no"),
        ),
    ] = None
    maximise: Annotated[
        str | None, Flag("WHAT", "rate, visibility, fidelity or concurrence.", choices=lambda _: ("", *MERITS))
    ] = None
    axes: Annotated[str | Sequence[str] | None, Flag("NAME,NAME", "The one to four axes to maximise over.")] = None
    range: Annotated[
        Mapping[str, Any] | Sequence[str] | str | None,
        Flag("NAME=LOW:HIGH", "Keep an axis within this range.", is_repeated=True),
    ] = None
    at: Annotated[
        str | flags.Ket | None, Flag("PROJECTOR", "Where the rate is counted. By default, as the analysers stand.")
    ] = None
    dwell: Annotated[
        float | None,
        Flag("SECONDS", "The shortest count. A longer one tunes more finely.", (0.01, 3600), label="Dwell (s)"),
    ] = None
    calibration_file: str | None = None  # It is filled in with the lab's file that is to keep the tuning, if any.

    def draft(self, setup: Setup) -> Draft:
        target, at = (None if each is None else states.as_text(each) for each in (self.target, self.at))
        tune = replace(self, target=target, at=at)
        return tune._to_maximum(setup) if self.maximise else tune._to_target(setup)

    def _to_target(self, setup: Setup) -> Draft:
        bench = setup.bench
        if given := [name for name in ("axes", "range", "at") if getattr(self, name)]:
            raise InputError(
                f"--{given[0]} applies only to --maximise, as in: --maximise rate --axes mirror_1,mirror_2"
            )
        if not self.target:
            raise InputError("Say what to tune for: --target STATE, or --maximise WHAT with --axes NAME,NAME.")
        if lacking := [role for role in ("qwp_a", "qwp_b") if role not in bench.axes]:
            raise InputError(
                f"Without {' and '.join(lacking)} the analysers cannot measure a fidelity. To tune a source with "
                f"linear analysers, give: --maximise visibility --axes {','.join(bench.preparers[:2]) or 'NAME,NAME'}"
            )
        if self.frame and "prep_hwp_a" in bench.axes:
            raise InputError(
                f"The bench {bench.name} undoes its fibres with its preparation plates. Leave out --frame."
            )
        calibration, file = keeping.calibration_and_file(setup)
        has_frame = bool(calibration and calibration.tuning and calibration.tuning.frame)
        by_default = not bench.preparers or (has_frame and "prep_hwp_a" not in bench.axes)
        tune = replace(self, frame=by_default if self.frame is None else bool(self.frame), calibration_file=file)
        tuner = tune._tuner(bench, calibration, {})
        tuner.outline({})
        return Draft(
            experiment=tune,
            name=self.kind(),
            plan=lambda start: Plan.of(self.kind(), bench, tuner.outline(start), None, is_outline=True),
            calibration=calibration,
            rehearsal=setup.simulated,
            target=self.target,
        )

    def _to_maximum(self, setup: Setup) -> Draft:
        bench, measure = setup.bench, choose("figure to maximise", str(self.maximise), MERITS)
        optics = optics_of(bench, calibration := keeping.calibration_and_file(setup)[0])
        ranges = axes_with_ranges(optics.bench, self.axes, self.range)
        if self.frame:
            raise InputError("--frame applies only to a tuning to a --target. Leave it out.")
        if self.at and measure != "rate":
            raise InputError(f"The {measure} has projectors of its own, so leave out --at.")
        if measure == "rate" and self.target:
            raise InputError("The rate has no target. To count at one projector, give it as --at.")
        if (measure != "rate" or self.at) and (own := [role for role in ranges if role in roles.PROJECTING]):
            raise InputError(f"Each projector sets {own[0]} itself. It can be tuned only for the rate, without --at.")
        if measure != "rate" and "delay" in ranges:
            raise InputError(
                f"The {measure} is measured in local mode, where the delay plays no part. See: labctl calibrate dip"
            )
        target = self.target or (setup.simulated_state or bench.layout.source_state if measure == "fidelity" else None)
        if measure == "fidelity" and not target:
            raise InputError("The fidelity needs a state to compare with. Give --target.")
        given = {role: ends for role, ends in ranges.items() if ends}
        tune = replace(self, maximise=measure, axes=list(ranges), range=given or None, target=target)
        outline = partial(maximising.outline, optics, Merit(measure, target, self.at), ranges, tune._climbing_dwell_s)
        outline({})
        return Draft(
            experiment=tune,
            name=self.kind(),
            plan=lambda start: Plan.of(self.kind(), bench, outline(start), None, is_outline=True),
            calibration=calibration,
            rehearsal=setup.simulated,
            target=target,
            starts_from=[role for role in ranges if role not in given],
        )

    def _tuner(self, bench: Bench, calibration: Calibration | None, began_at: Mapping[str, float]) -> Tuner:
        assert self.target
        path = LightPath(bench, values_of(bench, calibration), calibration.errors if calibration else {})
        frame = dict.fromkeys(turn_names(FRAME), 0.0) | (
            calibration.tuning.frame if calibration and calibration.tuning else {}
        )
        prepared_at = {}
        with suppress(InputError):  # The target may be out of reach.
            prepared_at = prepare(optics_of(bench, calibration), self.target) if began_at else {}
        dwell_s = self.dwell or solving.DWELL_S
        return Tuner(path, self.target, bool(self.frame), dwell_s, {**began_at, **frame}, {**prepared_at, **frame})

    @property
    def _climbing_dwell_s(self) -> float:
        return self.dwell or maximising.DWELL_S

    def acquire(self, acquisition: Acquisition) -> None:
        run, engine, bench = acquisition.run, acquisition.engine, acquisition.engine.station.bench
        axes, at = list(self.axes or ()) if self.maximise else list(bench.preparers), self.at
        projecting = [role for role in bench.axes if role in roles.PROJECTING]
        # Analysers that were never homed have not been set by anyone, and may stand anywhere.
        if self.maximise == "rate" and set(projecting) & set(run.manifest.unhomed) and not set(projecting) & set(axes):
            axes, at = axes + projecting, at or "HH"
        if unrecorded := sorted(set(axes) - engine.ledger.moved):
            engine.record("moved", axes=unrecorded)  # A campaign then puts these back, if the tuning is cut short.
        if self.maximise:
            merit, ranges = Merit(self.maximise, self.target, at), axes_with_ranges(bench, self.axes, self.range)
            Maximiser(engine, run, merit, ranges, self._climbing_dwell_s).run()
        else:
            self._tuner(bench, run.folder.calibration, run.known_at_start()).run(engine, run)

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Tuned:
        common = self.common(run, ledger) | {"state": None}
        if self.maximise:
            return tuned.to_maximum(run, ledger, common, self.maximise, list(self.axes or ()))
        return tuned.to_target(run, ledger, common, fit.resamples, self._kept_in(run.folder))

    def figures(self, result: RoutineResult) -> "dict[str, Drawing]":
        from labctl.views.figures import draw_matrix  # matplotlib is slow to import

        fresh = result["confirmation"]
        matrix = {"matrix": partial(draw_matrix, fresh["rho"], in_frame=fresh.in_frame)} if fresh else {}
        return super().figures(result) | matrix

    def analysis_flags(self) -> tuple[str, ...]:
        return ()

    def finish(self, folder: RunFolder, report: bool, observer: Observer) -> Tuned:
        if ended := solving.outcome(folder.ledger()):
            keeping.keep(folder, *ended, Path(self.calibration_file) if self.calibration_file else None, observer)
        return super().finish(folder, report, observer)

    def light(self, run: RunModel, plan: Plan) -> Light | None:
        # The axes that are maximised over may rightly put the light out.
        return None if self.maximise else Light(fixed_positions(plan.steps[0]))

    def new_calibration(self, folder: RunFolder) -> Path | None:
        return None if self.maximise else self._kept_in(folder)

    def _kept_in(self, folder: RunFolder) -> Path:
        return keeping.kept_in(folder, Path(self.calibration_file) if self.calibration_file else None)
