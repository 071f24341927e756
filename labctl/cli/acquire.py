"""Commands that plan or take data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import labctl
from labctl.cli import options as o
from labctl.cli.app import say, show

if TYPE_CHECKING:
    from labctl.records.calibrationfile import Calibration
    from labctl.records.routines import RoutineResult


def run(
    sequence: o.SequenceName,
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    state: o.State = None,
    dwell: o.Dwell = None,
    out: o.Out = None,
    note: o.Note = None,
    calibration: o.Calibration = None,
    method: o.Method = "mle",
    order: o.Order = None,
    separate: o.Separate = False,
    seed: o.Seed = None,
    mix: o.Mix = 0.0,
    speed: o.Speed = None,
    replay: Annotated[
        str | None, Option(metavar="SOURCE", help="Have the simulated counter play back these counts.")
    ] = None,
    trace: o.Trace = None,
    report: o.Report = True,
    as_json: o.Json = False,
) -> None:
    """Take a scan and reconstruct the state."""
    result = labctl.run(
        sequence,
        bench=bench,
        simulate=simulate,
        state=state,
        dwell=dwell,
        out=out,
        calibration=calibration,
        method=method,
        order=order,
        separate=separate,
        seed=seed,
        mix=mix,
        speed=speed,
        replay=replay,
        note=note,
        trace=trace,
        report=report,
        progress=True,
    )
    show_outcome(result, as_json)


def plan(
    sequence: o.SequenceName,
    bench: o.Bench = None,
    state: o.State = None,
    dwell: o.Dwell = None,
    order: o.Order = None,
    separate: o.Separate = False,
    calibration: o.Calibration = None,
    seed: o.FixedSeed = 0,
    as_json: o.Json = False,
) -> None:
    """Show every step and the duration, touching no device."""
    from labctl.views.terminal import plan_text

    made = labctl.plan(
        sequence,
        bench=bench,
        state=state,
        dwell=dwell,
        order=order,
        separate=separate,
        calibration=calibration,
        seed=seed,
    )
    show(as_json, made.to_json, lambda: plan_text(made))


def resume(
    folder: o.Folder,
    bench: Annotated[str | None, Option(metavar="B", help="The bench file, if it has moved.")] = None,
    trace: o.Trace = None,
    report: o.Report = True,
    as_json: o.Json = False,
) -> None:
    """Go on with a scan, routine or calibration that was cut short."""
    show_outcome(labctl.resume(folder, bench=bench, trace=trace, report=report, progress=True), as_json)


def calibrate(
    what: Annotated[
        str | None, Argument(metavar="[WHAT]", help="timing, plates, dip or rates. By default, all in turn.")
    ] = None,
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    seed: o.Seed = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default the bench's own, or one in calibrations.")
    ] = None,
    state: Annotated[
        str | None,
        Option(metavar="S", help="What the source emits meanwhile: HH by default, or roughly an entangled state."),
    ] = None,
    dwell: Annotated[
        float, Option(metavar="SECONDS", help="The time at each setting. A dim bench gets up to 16 times as long.")
    ] = 3.0,
    speed: o.Speed = None,
    trace: o.Trace = None,
    report: o.Report = True,
    as_json: o.Json = False,
) -> None:
    """Measure a tagger's timing, the plates, the dip and the rates."""
    found = labctl.calibrate(
        what,
        bench=bench,
        simulate=simulate,
        seed=seed,
        out=out,
        state=state,
        dwell=dwell,
        speed=speed,
        trace=trace,
        report=report,
        progress=True,
    )
    show_outcome(found, as_json)


def flip_handedness(
    calibration: Annotated[Path, Argument(metavar="FILE", help="A calibration file, which is rewritten.")],
    arm: Annotated[str, Option(metavar="both|a|b", help="One arm, where the counts could not link the two.")] = "both",
) -> None:
    """Swap L and R in a calibration."""
    labctl.flip_handedness(calibration, arm=arm)
    say(f"L and R are swapped in {calibration}. For an old run, use: labctl reconstruct DIR --calibration FILE")


def which_protocol(
    budget: Annotated[float, Option(metavar="SECONDS", help="The bench time for one scan, moves included.")] = 200.0,
    bench: o.Bench = None,
    state: o.State = None,
    mix: o.Mix = 0.0,
    calibration: o.Calibration = None,
    trials: Annotated[int, Option(metavar="N", help="Simulated scans of each protocol.")] = 30,
    seed: o.FixedSeed = 0,
    as_json: o.Json = False,
) -> None:
    """Simulate each protocol for one time budget."""
    from labctl.views.terminal import advice_text

    advice = labctl.which_protocol(
        budget=budget, bench=bench, state=state, mix=mix, calibration=calibration, trials=trials, seed=seed
    )
    show(as_json, lambda: advice, lambda: advice_text(advice))


def show_outcome(outcome: "labctl.Result | RoutineResult | Calibration", as_json: bool) -> None:
    from labctl.records.calibrationfile import Calibration
    from labctl.views.routines import routine_text
    from labctl.views.terminal import calibration_text, result_text

    if isinstance(outcome, Calibration):
        show(as_json, lambda: outcome.model_dump(mode="json"), lambda: calibration_text(outcome))
        return
    assert outcome.folder
    page = outcome.folder / "report.html"
    text = result_text(outcome) if isinstance(outcome, labctl.Result) else routine_text(outcome)
    show(as_json, outcome.to_json, lambda: text + (f"\n\nReport: {page}" if page.exists() else ""))
