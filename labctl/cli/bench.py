"""Commands for the first day at a bench."""

import itertools
import os
import time
from pathlib import Path
from typing import Annotated

from typer import Exit

import labctl
from labctl import flags
from labctl.cli.commands import Json
from labctl.cli.output import keeping_output_clean, say, show
from labctl.errors import InputError
from labctl.options import Flag


def init(
    name: Annotated[str, Flag("[NAME]", "A bench, sequence or campaign; source_map, steer or driver.")] = "thorlabs",
    *,
    out: Annotated[Path | None, Flag("FILE", "By default bench.yaml, sequence.yaml, campaign.yaml or NAME.py.")] = None,
) -> None:
    from labctl.files.text import shell_word
    from labctl.workflows.firstday import find_bundled

    path = labctl.init(name, out=out)
    if find_bundled(name)[0] == "driver":
        say(f"Wrote {path}. Its first lines show how a bench file names its classes.")
        return
    commands = {"bench": "doctor --bench", "sequence": "plan", "campaign": "campaign plan"}
    command = commands.get(find_bundled(name)[0], "experiment --simulate")
    say(f"Wrote {path}. Edit it, then run: labctl {command} {shell_word(path)}")


def doctor(
    *,
    bench: flags.Bench = None,
    ports: Annotated[bool, Flag(help="List this PC's serial ports, without opening them.")] = False,
    simulate: flags.Simulate = False,
    trace: flags.Trace = None,
    as_json: Json = False,
) -> None:
    from labctl.experiments.interrupts import interrupts
    from labctl.views.terminal import checkup_text

    with interrupts(None), keeping_output_clean(as_json):
        checkup = labctl.doctor(bench, ports=ports, simulate=simulate, trace=trace)
    show(as_json, lambda: checkup, lambda: checkup_text(checkup, ports))
    if not all(device.ok for device in checkup.devices):
        raise Exit(1)


def home(
    axes: Annotated[list[str] | None, Flag("[AXIS]...", "By default, every motor.", is_repeated=True)] = None,
    *,
    bench: flags.Bench = None,
    simulate: flags.Simulate = False,
    trace: flags.Trace = None,
) -> None:
    from labctl.experiments.interrupts import interrupts

    with interrupts(None), labctl.open_bench(bench, simulate=simulate, trace=trace) as opened:
        _say_positions(opened, opened.home(*axes or ()))


def move(
    what: Annotated[str, Flag("AXIS|PROJECTOR", "Such as hwp_a, or HV, Phi+, local or bell.")],
    position: Annotated[str | None, Flag("[POSITION]", "The axis's own reading, or a name such as bell.")] = None,
    *,
    bench: flags.Bench = None,
    state: Annotated[str | None, Flag("S", "With a projector, also prepare this state.")] = None,
    calibration: flags.Calibration = None,
    simulate: flags.Simulate = False,
    trace: flags.Trace = None,
) -> None:
    from labctl.experiments.interrupts import interrupts
    from labctl.experiments.openbench import runner_of

    if unknown := next((word for word in (what, position) if word and word.startswith("--")), None):
        raise InputError(f"There is no option {unknown}. See: labctl move --help")
    with interrupts(None), labctl.open_bench(bench, simulate=simulate, calibration=calibration, trace=trace) as opened:
        _say_positions(opened, opened.move(what, position, state=state))
        in_use = runner_of(opened).setup.calibration if position is None else None  # An axis moves without one.
        if in_use and in_use.tuning and in_use.tuning.frame:
            say("Projectors are named in the analysers' tuned frame, and not in the lab's own axes.")


def count(
    *,
    bench: flags.Bench = None,
    dwell: Annotated[float, Flag("SECONDS", "The time for each reading.")] = 1.0,
    times: Annotated[int | None, Flag("N", "By default it goes on until Ctrl-C.", (1, 1e9))] = None,
    simulate: flags.Simulate = False,
    trace: flags.Trace = None,
) -> None:
    from labctl.experiments.interrupts import interrupts
    from labctl.views.formatting import heading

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
    *,
    bench: Annotated[str, Flag("B", "A bench file, or thorlabs, elliptec, stepper, newport or teaching.")],
    out: Annotated[Path, Flag("FILE", "The bench file to write, with its ports at the emulators.")],
    state: Annotated[str | None, Flag("S", "What the emulated source emits.")] = None,
    speed: Annotated[float, Flag("X", "Make the motors X times faster.")] = 1.0,
    mix: flags.Mix = 0.0,
    seed: flags.Seed = None,
) -> None:
    from labctl.experiments.interrupts import interrupts
    from labctl.files.text import shell_word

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
