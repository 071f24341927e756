"""Commands for the first day at a bench."""

import itertools
import os
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import labctl
from labctl.cli import options as o
from labctl.cli.app import say, show
from labctl.errors import InputError


def init(
    name: Annotated[str, Argument(metavar="[NAME]", help="A bundled bench, sequence or campaign.")] = "thorlabs",
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default bench.yaml, sequence.yaml or campaign.yaml.")
    ] = None,
) -> None:
    """Write a bench, sequence or campaign file to edit."""
    from labctl.records.runfolder import shell_word
    from labctl.workflows.firstday import find_bundled

    path = labctl.init(name, out=out)
    command = {"bench": "doctor --bench", "sequence": "plan", "campaign": "campaign plan"}[find_bundled(name)[0]]
    say(f"Wrote {path}. Edit it, then run: labctl {command} {shell_word(path)}")


def doctor(
    bench: o.Bench = None,
    ports: Annotated[bool, Option("--ports", help="List this PC's serial ports, without opening them.")] = False,
    simulate: o.Simulate = False,
    trace: o.Trace = None,
    as_json: o.Json = False,
) -> None:
    """Check each device of a bench, moving nothing."""
    from labctl.views.terminal import checkup_text
    from labctl.workflows.interrupts import interrupts

    with interrupts(None):
        checkup = labctl.doctor(bench, ports=ports, simulate=simulate, trace=trace)
    show(as_json, lambda: checkup, lambda: checkup_text(checkup, ports))
    if not all(device.ok for device in checkup.devices):
        raise Exit(1)


def home(
    axes: Annotated[list[str] | None, Argument(metavar="[AXIS]...", help="By default, every motor.")] = None,
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    trace: o.Trace = None,
) -> None:
    """Home the motors."""
    from labctl.workflows.interrupts import interrupts

    with interrupts(None), labctl.open_bench(bench, simulate=simulate, trace=trace) as opened:
        _say_positions(opened, opened.home(*axes or ()))


def move(
    what: Annotated[str, Argument(metavar="AXIS|PROJECTOR", help="Such as hwp_a, or HV, Phi+, local or bell.")],
    position: Annotated[
        str | None, Argument(metavar="[POSITION]", help="The axis's own reading, or a name such as bell.")
    ] = None,
    bench: o.Bench = None,
    state: Annotated[str | None, Option(metavar="S", help="With a projector, also prepare this state.")] = None,
    calibration: o.Calibration = None,
    simulate: o.Simulate = False,
    trace: o.Trace = None,
) -> None:
    """Move one axis, or the bench to a projector."""
    from labctl.workflows.interrupts import interrupts

    if unknown := next((word for word in (what, position) if word and word.startswith("--")), None):
        raise InputError(f"There is no option {unknown}. See: labctl move --help")
    with interrupts(None), labctl.open_bench(bench, simulate=simulate, calibration=calibration, trace=trace) as opened:
        _say_positions(opened, opened.move(what, position, state=state))


def count(
    bench: o.Bench = None,
    dwell: Annotated[float, Option(metavar="SECONDS", help="The time for each reading.")] = 1.0,
    times: Annotated[int | None, Option(metavar="N", min=1, help="By default it goes on until Ctrl-C.")] = None,
    simulate: o.Simulate = False,
    trace: o.Trace = None,
) -> None:
    """Show the count rate, for alignment."""
    from labctl.views.formatting import heading
    from labctl.workflows.interrupts import interrupts

    best_hz = 1e-9
    with interrupts(None), labctl.open_bench(bench, simulate=simulate, trace=trace) as opened:
        for number in range(times) if times else itertools.count():
            reading = opened.count(dwell)
            if not number:
                titles = f"{'Pairs/s':>9} {'Singles A/s':>12} {'Singles B/s':>12}  Pairs against the best so far"
                say(heading(titles, opened.origin))
            rates = ["" if n is None else f"{n / reading.seconds:.0f}" for n in (reading.singles_a, reading.singles_b)]
            best_hz = max(best_hz, rate_hz := reading.coincidences / reading.seconds)
            say(f"{rate_hz:9.0f} {rates[0]:>12} {rates[1]:>12}  {'#' * round(30 * rate_hz / best_hz)}")
            time.sleep(dwell * (simulate and not times))


def emulate(
    bench: Annotated[
        str, Option(metavar="B", help="A bench file, or thorlabs, elliptec, stepper, newport or teaching.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The bench file to write, with its ports at the emulators.")],
    state: Annotated[str | None, Option(metavar="S", help="What the emulated source emits.")] = None,
    speed: Annotated[float, Option(metavar="X", help="Make the motors X times faster.")] = 1.0,
    mix: o.Mix = 0.0,
    seed: o.Seed = None,
) -> None:
    """Serve an emulator of each device, until Ctrl-C."""
    from labctl.records.runfolder import shell_word
    from labctl.workflows.interrupts import interrupts

    with interrupts(None), labctl.emulate(bench, out=out, state=state, speed=speed, mix=mix, seed=seed):
        if not hasattr(os, "openpty"):
            say("This system has no pseudo-terminals, so the serial instruments are emulated on loopback sockets.")
        say(f"Emulating {Path(bench).stem} until Ctrl-C. Elsewhere, try: labctl doctor --bench {shell_word(out)}")
        while True:
            time.sleep(0.2)


def _say_positions(opened: "labctl.OpenBench", positions: dict[str, float]) -> None:
    from labctl.views.formatting import heading, table

    say(heading(f"Bench {opened.name}", opened.origin))
    say(table(opened.describe(positions)))
