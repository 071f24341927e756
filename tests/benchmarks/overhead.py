"""What labctl itself costs. These use only the public API, so that an earlier release can be timed the same way."""

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from measuring import Figure, seconds

import labctl


def _best_ms(action, times):
    """The least of several times, since a shared machine only ever adds to them."""
    return 1000 * min(seconds(action) for _ in range(times))


def start_up():
    for command in (
        "--help",
        "run --help",
        "plan mub",
        "reconstruct paper:1",
        "run optimal --simulate --seed 1 --no-report",
    ):
        start = partial(subprocess.run, [sys.executable, "-m", "labctl", *command.split()], capture_output=True)
        yield Figure(f"labctl {command}, ms", _best_ms(partial(start, check=True), 15))


def calls():
    counts = {row.projector: row.counts for row in labctl.reconstruct("paper:1", protocol="standard").fit.rows}
    yield Figure("One fit of 36 counts, ms", _best_ms(partial(labctl.reconstruct, counts, resamples=0), 500))
    yield Figure("Planning all, ms", _best_ms(partial(labctl.plan, "all"), 20))
    yield Figure("Planning all with a state, ms", _best_ms(partial(labctl.plan, "all", state="psi4"), 20))
    scan = partial(labctl.run, simulate=True, seed=1, method="linear", report=False)
    short, long = Path("short.yaml"), Path("long.yaml")
    short.write_text("protocol: jkmw\nrepeats: 1\n")
    long.write_text("protocol: jkmw\nrepeats: 101\n")
    per_point_ms = (_best_ms(partial(scan, long), 5) - _best_ms(partial(scan, short), 5)) / 1600
    yield Figure("A simulated scan, ms for each further point", per_point_ms)


def listing():
    """Each run has the files of a scan of all five protocols, whose result is the largest."""
    first = labctl.run("all", simulate=True, note="BBO 3, 40 mW", report=False).folder
    for number in range(2, 2001):
        shutil.copytree(first, first.with_name(f"{number:04d}"))
    command = partial(subprocess.run, [sys.executable, "-m", "labctl", "runs"], capture_output=True, check=True)
    yield Figure("labctl runs on 2,000 runs, ms", 1000 * seconds(command, 7), most=1000)


BENCHMARKS = start_up, calls, listing
