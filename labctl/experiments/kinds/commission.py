"""Test a newly cabled bench against its file, with the light as the witness."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from labctl import flags
from labctl.analysis.estimate import FitSettings
from labctl.analysis.runs import RunModel
from labctl.analysis.shapes import Curve
from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.calibration import series
from labctl.commissioning import procedure
from labctl.commissioning.corrected import corrected
from labctl.commissioning.findings import Finding, Outcome, listed
from labctl.commissioning.procedure import Commissioning
from labctl.errors import InputError
from labctl.experiments.base import Acquisition, Draft
from labctl.experiments.kinds.calibration import StretchedDwell, same_bench_flags
from labctl.experiments.routine import Narrated, RoutineResult
from labctl.experiments.setup import Setup
from labctl.files.durable import write_file
from labctl.options import Flag
from labctl.records.entries import Ledger
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer
from labctl.sequencer.planner import Plan
from labctl.tomography import states
from labctl.views import commissioning

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

CORRECTED = "corrected.yaml"


@dataclass(frozen=True, kw_only=True, eq=False)
class Commissioned(RoutineResult):
    """It has ``passed`` only if the light could be asked, and there is no finding."""

    passed: bool
    findings: list[Finding]
    corrected: Path | None  # the copy of the bench file with the faults mended
    measured: dict[str, dict[str, float]]  # by role

    @property
    def calls_for_action(self) -> bool:
        return not self.passed

    def rows(self) -> list[list[str]]:
        return commissioning.rows(self.measured)

    def draw(self, figure: "Figure") -> None:
        commissioning.draw(figure, self.curves, self.x_label, self.y_label)


@dataclass(frozen=True, kw_only=True)
class Commission(Narrated[Commissioned]):
    """Find swapped cables, wrong senses and scales, and faults of the counter. Each comes with its mend."""

    keeps_trace = True

    state: Annotated[
        str | flags.Ket | None,
        Flag("S", "What the source emits meanwhile: HH by default, or roughly an entangled state."),
    ] = None
    dwell: StretchedDwell = procedure.DWELL_S
    yes: Annotated[bool, Flag(help="Do not ask before the first motion.", label="Every motor's travel is clear")] = (
        False
    )

    def draft(self, setup: Setup) -> Draft:
        if setup.is_unattended:
            raise InputError("commission needs someone at the bench, so it cannot be part of a campaign.")
        bench, given = setup.bench, None if self.state is None else states.as_text(self.state)
        reference = series.reference_state(bench, ["plates"], given)
        steps = _commissioning(bench, reference, self.dwell)
        plan = Plan.of(self.kind(), bench, steps.outline(), None, is_outline=True)
        is_set_by_hand = not setup.simulated and "pump" not in bench.axes
        question = (
            f"labctl will home what needs it, and then move {listed(steps.motors)}, one by one and in small steps at "
            "first. The plates then go up to a turn each way, within their limits. Can every part travel freely?"
        )
        return Draft(
            experiment=replace(self, state=reference),
            name=self.kind(),
            plan=lambda start: plan,
            calibration=None,
            rehearsal=setup.simulated and replace(setup.simulated, emits=reference),
            state=reference,
            remarks=[f"The source should emit {reference} throughout."] if is_set_by_hand else [],
            question=question if steps.motors and not (self.yes or setup.simulated) else None,
        )

    def acquire(self, acquisition: Acquisition) -> None:
        engine, manifest = acquisition.engine, acquisition.run.manifest
        bench, reference = engine.station.bench, str(manifest.state)
        steps = _commissioning(bench, reference, self.dwell)
        if moved := sorted(set(steps.motors) - engine.ledger.moved):
            engine.record("moved", axes=moved)
        steps.run(engine)
        stuck = {each.role for each in _outcome(engine.ledger).findings if each.fault == "stuck"}
        found_at = series.parked(series.knowledge_of(bench, None, reference), manifest, bench.axes, moves_delay=False)
        aligned = {role: x for role, x in found_at.items() if role in steps.motors and role not in roles.PROJECTING}
        engine.station.move({role: x for role, x in (bench.slide_inserted | aligned).items() if role not in stuck})

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Commissioned:
        outcome, common, bench = _outcome(ledger), self.common(run, ledger), run.folder.bench_file.bench
        has_asked_light = f"{procedure.OUTCOME} plates" in ledger.decisions
        copy = run.folder.path / CORRECTED if any(each.edits or each.exchange for each in outcome.findings) else None
        common["warnings"] += outcome.warnings
        common["notes"] = [*outcome.notes, *commissioning.untested(bench, has_asked_light), *run.manifest.notes]
        rates: dict[str, Any] = ledger.decisions.get(procedure.PICTURE, {})
        return Commissioned(
            **common,
            finding=commissioning.verdict(outcome.findings, has_asked_light, copy, same_bench_flags(run.manifest)),
            x_label="Pairs/s predicted",
            y_label="Pairs/s counted",
            curves=[
                Curve(name=name, x=x, y=rates["counted"], error=[]) for name, x in rates.items() if name != "counted"
            ],
            passed=has_asked_light and not outcome.findings,
            findings=outcome.findings,
            corrected=copy,
            measured=outcome.measured,
        )

    def finish(self, folder: RunFolder, report: bool, observer: Observer) -> Commissioned:
        if text := corrected(folder.bench_file.file, _outcome(folder.ledger()).findings):
            write_file(folder.path / CORRECTED, text)
        return super().finish(folder, report, observer)

    def analysis_flags(self) -> tuple[str, ...]:
        return ()


def _commissioning(bench: Bench, reference: str, dwell_s: float) -> Commissioning:
    return Commissioning(series.knowledge_of(bench, None, reference), dwell_s)


def _outcome(ledger: Ledger) -> Outcome:
    stored = (value for key, value in ledger.decisions.items() if key.startswith(procedure.OUTCOME))
    return sum(map(Outcome.from_json, stored), Outcome())
