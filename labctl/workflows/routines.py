"""Running a sweep, a fringe scan or a Bell test."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from pydantic import ValidationError

from labctl.analysis.estimate import RESAMPLES
from labctl.analysis.runs import RunModel
from labctl.arguments import public
from labctl.bench.benchfile import BenchFile
from labctl.bench.rigs import Simulated
from labctl.bench.station import Station
from labctl.errors import InputError
from labctl.files.durable import write_output
from labctl.records.calibrationfile import Calibration, optics_of
from labctl.records.countsfile import csv_text
from labctl.records.routines import BellTest, Fringes, RoutineResult, Sweep
from labctl.records.runfolder import RunFolder
from labctl.routines.routine import Order
from labctl.routines.stored import KINDS, findings_of
from labctl.sequencer import planner
from labctl.sequencer.sequence import Sequence as Tomography
from labctl.sequencer.sequence import load_sequence
from labctl.tomography import states
from labctl.views.routines import point_rows, routine_page
from labctl.workflows import acquiring, scanning, setup


@public
def sweep(
    axis: str,
    start: float,
    stop: float,
    *,
    points: int | None = None,
    at: str | None = None,
    sequence: str | Path | None = None,
    bench: str | Path | None = None,
    simulate: bool = False,
    state: str | None = None,
    dwell: float | None = None,
    out: str | Path | None = None,
    calibration: str | Path | None = None,
    note: str | None = None,
    seed: int | None = None,
    mix: float = 0.0,
    speed: float | None = None,
    trace: str | Path | None = None,
    report: bool = True,
    progress: bool = False,
) -> Sweep:
    """Step an axis, and count at the projector ``at`` or take the tomography ``sequence`` at each value."""
    order = order_of(routine="sweep", axis=axis, start=start, stop=stop, points=points, at=at, dwell_s=dwell)
    return cast(
        Sweep,
        _run(
            order,
            sequence,
            bench=bench,
            simulate=simulate,
            state=state,
            out=out,
            calibration=calibration,
            note=note,
            seed=seed,
            mix=mix,
            speed=speed,
            trace=trace,
            report=report,
            progress=progress,
        ),
    )


@public
def fringes(
    *,
    points: int | None = None,
    bench: str | Path | None = None,
    simulate: bool = False,
    state: str | None = None,
    dwell: float | None = None,
    out: str | Path | None = None,
    calibration: str | Path | None = None,
    note: str | None = None,
    seed: int | None = None,
    mix: float = 0.0,
    speed: float | None = None,
    trace: str | Path | None = None,
    report: bool = True,
    progress: bool = False,
) -> Fringes:
    """Measure the visibility of photon B's fringe with photon A at H, V, D and A."""
    order = order_of(routine="fringes", points=points, dwell_s=dwell)
    return cast(
        Fringes,
        _run(
            order,
            None,
            bench=bench,
            simulate=simulate,
            state=state,
            out=out,
            calibration=calibration,
            note=note,
            seed=seed,
            mix=mix,
            speed=speed,
            trace=trace,
            report=report,
            progress=progress,
        ),
    )


@public
def chsh(
    *,
    bench: str | Path | None = None,
    simulate: bool = False,
    state: str | None = None,
    dwell: float | None = None,
    out: str | Path | None = None,
    calibration: str | Path | None = None,
    note: str | None = None,
    seed: int | None = None,
    mix: float = 0.0,
    speed: float | None = None,
    trace: str | Path | None = None,
    report: bool = True,
    progress: bool = False,
) -> BellTest:
    """Measure S at the best settings for ``state`` that the bench can reach."""
    order = order_of(routine="chsh", dwell_s=dwell)
    return cast(
        BellTest,
        _run(
            order,
            None,
            bench=bench,
            simulate=simulate,
            state=state,
            out=out,
            calibration=calibration,
            note=note,
            seed=seed,
            mix=mix,
            speed=speed,
            trace=trace,
            report=report,
            progress=progress,
        ),
    )


def order_of(**flags: Any) -> Order:
    try:
        return Order.model_validate(flags)
    except ValidationError as refusal:
        first = refusal.errors()[0]
        cause = first.get("ctx", {}).get("error")
        keys = first["loc"] or getattr(cause, "keys", ())
        raise InputError(f"{str(keys[0]).removesuffix('_s') if keys else 'flags'}: {cause or first['msg']}") from None


def _run(order: Order, sequence: str | Path | None, **flags: Any) -> RoutineResult:
    simulated = setup.simulation(flags["simulate"], flags["seed"], flags["speed"], flags["mix"])
    file = setup.choose_bench(flags["bench"], flags["simulate"])
    request = RoutineRequest(
        order,
        file,
        calibration=setup.choose_calibration(file, flags["calibration"], setup.origin_of(file, simulated)),
        state=flags["state"],
        simulated=simulated,
        sequence=load_sequence(sequence, dwell_s=order.dwell_s) if sequence else None,
        notes=[flags["note"]] if flags["note"] else [],
    )
    rig = setup.rig_for(file, request.simulated, flags["trace"])
    with acquiring.watching(flags["progress"], attended=bool(file.bench.manual)) as observer:
        place, prefix = (Path(flags["out"]).expanduser(), None) if flags["out"] else (Path("runs"), "")
        return finish(acquiring.start(request, file.bench, rig, observer, place, prefix), flags["report"])


class RoutineRequest:
    """Making one checks everything that can be checked without a device."""

    def __init__(
        self,
        order: Order,
        file: BenchFile,
        *,
        calibration: Calibration | None,
        state: str | None,
        simulated: Simulated | None,
        sequence: Tomography | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.procedure: acquiring.Procedure = scanning.acquire
        self._file, self._calibration, self._notes, bench = file, calibration, notes, file.bench
        if state is not None:
            states.parse(state)
        elif simulated or order.routine == "chsh":
            state = bench.layout.source_state or "Phi+"
        self.simulated = simulated if not simulated or bench.preparers else replace(simulated, emits=state)
        self.routine = KINDS[order.routine](order, optics_of(bench, calibration), state, sequence)
        self.steps = self.routine.steps({})

    def create(self, folder: RunFolder, station: Station) -> None:
        routine, sequence = self.routine, self.routine.sequence
        steps = [vars(step) for step in routine.steps(station.positions())]
        plan = {"format": planner.FORMAT, "version": planner.VERSION, "steps": steps}
        files, notes = {"bench.yaml": self._file.file.text, "plan.json": json.dumps(plan) + "\n"}, list(self._notes)
        own: dict[str, Any] = {"kind": "routine", "name": routine.order.routine, "state": routine.state}
        if sequence:
            files["sequence.yaml"] = sequence.file.text
            notes += sequence.settings.notes
            tomography = planner.Planner(sequence, routine.optics, routine.state)
            own |= {"protocols": list(sequence.protocols), "drift_degree": tomography.drift_degree}
        if self._calibration:
            self._calibration.check(self._file.bench, station.rig.origin, station.identities)
            files["calibration.yaml"] = self._calibration.to_yaml()
        order = routine.order.model_dump(exclude_none=True)
        folder.create(setup.manifest_for(self._file, station, self.simulated, notes, routine=order, **own), files)


def finish(folder: RunFolder, report: bool) -> RoutineResult:
    """Write all that follows from a finished journal. The bench is not needed."""
    model, ledger = RunModel(folder), folder.ledger()
    write_output(folder.path / "counts.csv", csv_text(point_rows(ledger, model.origin)))
    found = findings_of(model, ledger, RESAMPLES)
    write_output(folder.path / "result.json", json.dumps(found.to_json(), indent=1, allow_nan=False) + "\n")
    if report:
        write_output(folder.path / "report.html", routine_page(found, model.details(ledger)))
    return found
