"""Commands for the day at the bench."""

from typing import Annotated

from typer import Argument, Option

import labctl
from labctl.cli import options as o
from labctl.cli.acquire import show_outcome
from labctl.cli.app import say


def sweep(
    axis: Annotated[str, Argument(metavar="AXIS", help="Such as hwp_a, delay, or a further axis of the bench.")],
    start: Annotated[float, Argument(metavar="START")],
    stop: Annotated[float, Argument(metavar="STOP")],
    points: Annotated[int | None, Option(metavar="N", help="By default 21, or 5 with a sequence.")] = None,
    at: Annotated[str | None, Option(metavar="PROJECTOR", help="By default HH or, for the delay, the dip.")] = None,
    sequence: Annotated[str | None, Option(metavar="S", help="Take this tomography at each value.")] = None,
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    state: o.State = None,
    dwell: o.Dwell = None,
    out: o.Out = None,
    note: o.Note = None,
    calibration: o.Calibration = None,
    seed: o.Seed = None,
    mix: o.Mix = 0.0,
    speed: o.Speed = None,
    trace: o.Trace = None,
    report: o.Report = True,
    as_json: o.Json = False,
) -> None:
    """Step an axis, and plot the counts or the state."""
    found = labctl.sweep(
        axis,
        start,
        stop,
        points=points,
        at=at,
        sequence=sequence,
        dwell=dwell,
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
        progress=True,
    )
    show_outcome(found, as_json)


def fringes(
    points: Annotated[int | None, Option(metavar="N", help="In each fringe. By default 12.")] = None,
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    state: o.State = None,
    dwell: o.Dwell = None,
    out: o.Out = None,
    note: o.Note = None,
    calibration: o.Calibration = None,
    seed: o.Seed = None,
    mix: o.Mix = 0.0,
    speed: o.Speed = None,
    trace: o.Trace = None,
    report: o.Report = True,
    as_json: o.Json = False,
) -> None:
    """Measure the visibility in the H/V and D/A bases."""
    found = labctl.fringes(
        points=points,
        dwell=dwell,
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
        progress=True,
    )
    show_outcome(found, as_json)


def chsh(
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    state: o.State = None,
    dwell: o.Dwell = None,
    out: o.Out = None,
    note: o.Note = None,
    calibration: o.Calibration = None,
    seed: o.Seed = None,
    mix: o.Mix = 0.0,
    speed: o.Speed = None,
    trace: o.Trace = None,
    report: o.Report = True,
    as_json: o.Json = False,
) -> None:
    """Test Bell's inequality at the best settings for the state."""
    found = labctl.chsh(
        dwell=dwell,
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
        progress=True,
    )
    show_outcome(found, as_json)


def console(
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="0 picks a free one.")] = 8764,
    state: Annotated[str | None, Option(metavar="S", help="What a simulated source emits.")] = None,
    calibration: o.Calibration = None,
    seed: o.Seed = None,
    mix: o.Mix = 0.0,
    speed: o.Speed = None,
    trace: o.Trace = None,
) -> None:
    """Open the bench, and serve a page that counts and moves."""
    labctl.console(
        bench=bench,
        simulate=simulate,
        port=port,
        state=state,
        calibration=calibration,
        seed=seed,
        mix=mix,
        speed=speed,
        trace=trace,
        say=say,
    )
    raise KeyboardInterrupt  # The server ends only on Ctrl-C, which it swallows.
