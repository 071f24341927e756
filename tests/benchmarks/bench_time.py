"""The least bench time: routes, planning, the choice of protocol and dwell, and the engine's own cost."""

import json
import os
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from helpers import PREPARERS, Trial, bench_like, distance, emulated, records, save, written
from measuring import Figure, in_parallel, peer, seconds

import labctl
from labctl.bench import Axis, AxisStatus, Counter, Reading, roles
from labctl.bench.benchfile import load_bench
from labctl.bench.clock import RealClock
from labctl.bench.rigs import Rig
from labctl.bench.station import Station
from labctl.records.entries import Ledger, Step
from labctl.records.journal import Reader, Writer
from labctl.sequencer.engine import Engine, Observer

STATES = [f"psi{number}" for number in range(1, 18)]


def _turns(plan):
    return np.abs(np.diff([[step.angles[role] for role in roles.ANALYSIS] for step in plan.steps], axis=0))


def travel():
    for name, most in (("standard", 880), ("optimal", 750), ("mub", 480), ("jkmw", 410)):
        yield Figure(f"Plate travel, {name}, degrees", _turns(labctl.plan(name)).max(axis=1).sum(), most=most)


def motion():
    bench = bench_like("thorlabs", "thorlabs.yaml")
    listed, shortest = (labctl.plan("standard", bench=bench, order=order) for order in ("listed", "shortest"))
    motions = load_bench(bench).bench.motions
    one_by_one_s = sum(
        float(motions[role].move_s(np.array(after.positions[role] - before.positions[role])))
        for before, after in pairwise(listed.steps)
        for role in roles.ANALYSIS
    )
    ours_s = sum(step.motion_s for step in shortest.steps[1:])
    note = f"{ours_s:.1f} against {one_by_one_s:.1f} s"
    yield Figure("Motion, times less than listed order with one motor at a time", one_by_one_s / ours_s, 1.8, note=note)


def planning():
    plan, time_s = labctl.plan("all"), seconds(partial(labctl.plan, "all"), 5)
    yield Figure(
        "Planning the 48 projectors, % of the scan", 100 * time_s / plan.total_s, most=1, note=f"{time_s:.2f} s"
    )


def _outcome(sequence, flags, state):
    trial = Trial(sequence, state=state, **flags)
    return np.mean(
        [(time_s, distance(result.rho, truth)) for result, truth, time_s in map(trial.take, range(12))], axis=0
    )


def _time_to(error, cases):
    """Return the mean over the 17 states of the bench time at which each one's real error is ``error``."""
    outcomes = np.array([in_parallel(partial(_outcome, *case), STATES) for case in cases])
    times, errors = np.log(outcomes).transpose(2, 0, 1)
    # Each state has its own level, but one slope for all is far less noisy.
    slope = np.polyfit(errors.mean(axis=1), times.mean(axis=1), 1)[0]
    return float(np.exp(times.mean(axis=0) + slope * (np.log(error) - errors.mean(axis=0))).mean())


def _fixed_s(error, protocol, dwell_s, order="shortest", **flags):
    return _time_to(error, [(protocol, flags | {"order": order, "dwell_s": dwell_s * by}) for by in (0.6, 1.6)])


def _precise_s(error, **flags):
    goals = ({"trace_distance": error * by, "time_limit_s": 1e5, "tailor": True} for by in (1.4, 0.85))
    return _time_to(error, [(save(f"{n}.yaml", protocol="mub", precision=goal), flags) for n, goal in enumerate(goals)])


def time_to_error():
    for mix, error, dwell_s in ((0, 0.01, 6), (0, 0.003, 65), (0.05, 0.01, 27), (0.05, 0.003, 300)):
        case = f"{error} at {mix:.0%} noise"
        base_s = _fixed_s(error, "standard", dwell_s, "listed", mix=mix)
        for bench in ("ideal", "dual"):
            fixed = {
                name: _fixed_s(error, name, dwell_s, mix=mix, bench=bench) for name in ("mub", "optimal", "standard")
            }
            precise_s, best = _precise_s(error, mix=mix, bench=bench), min(fixed, key=fixed.get)
            note = f"listed standard on ideal {base_s:.0f} s, {best} {fixed[best]:.0f} s, precise {precise_s:.0f} s"
            least = 6 if (bench, mix, error) == ("dual", 0.05, 0.003) else 1.5
            yield Figure(f"precise on {bench}, to {case}, times less bench time", base_s / precise_s, least, note=note)
            yield Figure("The same, over the best fixed protocol", precise_s / fixed[best], most=1.15)


def two_detectors():
    ideal, dual = (
        np.mean(in_parallel(partial(_outcome, "standard", {"bench": bench, "mix": 0.05}), STATES), axis=0)
        for bench in ("ideal", "dual")
    )
    note = f"{dual[0]:.1f} against {ideal[0]:.1f} s"
    yield Figure("standard on dual, times less bench time than on ideal", ideal[0] / dual[0], 3.5, note=note)
    yield Figure("The same, error over ideal's", dual[1] / ideal[1], most=1.1)


class _Instant(Rig, Axis, Counter):
    origin, clock, position = "simulated", RealClock(), 0.0

    def open_axis(self, bench, role):
        return _Instant()

    def open_counter(self, bench):
        return self

    def start_move(self, position):
        self.position = position

    def status(self):
        return AxisStatus(self.position, False, True)

    def gate(self, seconds):
        return Reading(100, seconds, 1000, 1000)

    def start_home(self):
        pass

    stop = start_home


def engine():
    points, instant = 1000, {role: {"settle_s": 0} for role in roles.ANALYSIS}
    bench = load_bench(bench_like("ideal", "b.yaml", (*PREPARERS, "splitter", "output_plate", "delay"), instant)).bench
    tracks = np.random.default_rng(0).uniform(0, 180, (points, 4)).round(2).tolist()
    steps = [
        Step(str(n), "HH", "local", 1.0, dict(zip(roles.ANALYSIS, at, strict=True))) for n, at in enumerate(tracks)
    ]

    def ours():
        Path("journal").unlink(missing_ok=True)
        with Station(bench, _Instant()) as station, closing(Writer(Reader(Path("journal")))) as journal:
            Engine(station, journal, Ledger(), Observer(), lambda: None).take(steps)

    def bare():
        Path("bare").unlink(missing_ok=True)
        with Path("bare").open("ab", buffering=0) as file:
            for _ in range(points):
                file.write(json.dumps(record).encode() + b"\n")
                os.fsync(file.fileno())

    ours()
    record = records("journal")[0]
    ours_ms, bare_ms = 1000 * np.median([(seconds(ours), seconds(bare)) for _ in range(7)], axis=0) / points
    theirs_ms = 1000 * peer("bluesky", points=points)["point_s"]
    yield Figure(
        "The engine's time per point, times less than bluesky",
        theirs_ms / ours_ms,
        3,
        note=f"{ours_ms:.2f} against {theirs_ms:.1f} ms",
    )
    yield Figure("The same, over a bare append and fsync", ours_ms / bare_ms, note=f"over {bare_ms:.2f} ms")


def _real_time(name):
    with emulated(name, f"{name}.yaml", speed=1):
        command = [sys.executable, "-m", "labctl"]
        subprocess.run([*command, "home", "--bench", f"{name}.yaml"], check=True, capture_output=True)
        flags = ["--bench", f"{name}.yaml", "--out", name]
        with subprocess.Popen(
            [*command, "run", "optimal", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as run:
            times = [time.perf_counter() for _ in run.stderr]  # a line at the start, and one for each point
        return labctl.plan("optimal", bench=f"{name}.yaml").total_s, times[-1] - times[0]


def duration():
    names = ("thorlabs", "elliptec", "stepper")
    for name, (planned_s, taken_s) in zip(names, in_parallel(_real_time, names), strict=True):
        note = f"planned {planned_s:.1f}, took {taken_s:.1f} s"
        yield Figure(
            f"The plan's duration on emulated {name}, % off", abs(100 * planned_s / taken_s - 100), most=10, note=note
        )


def long_sequences():
    def time_s(projectors):
        sequence = save("long.yaml", projectors=projectors, dwell_s=0.1)
        return seconds(partial(labctl.run, sequence, simulate=True, report=False), 1)

    kets = np.random.default_rng(0).normal(size=(10_000, 2, 2, 2)) @ [1, 1j]
    for name, projectors in (
        ("20 projectors repeated", [step.projector for step in labctl.plan("mub").steps] * 500),
        ("all different", [written(np.kron(*pair)) for pair in kets]),
    ):
        # A shared machine's speed wanders, so the short runs do the same work in all, half before and half after.
        tenths = [projectors[at : at + 1000] for at in range(0, 10_000, 1000)]
        times_s = [time_s(each) for each in (*tenths[:5], projectors, *tenths[5:])]
        many_s, few_s = times_s.pop(5), np.mean(times_s)
        yield Figure(
            f"10,000 points over 1,000, {name}", many_s / few_s, most=12, note=f"{few_s:.1f} and {many_s:.1f} s"
        )


BENCHMARKS = travel, motion, planning, two_detectors, time_to_error, engine, duration, long_sequences
