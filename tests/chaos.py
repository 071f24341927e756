"""A simulated night with random kills, unplugs, losses of light and full disks, and an audit of what it left."""

import errno
import json
import random
import threading
from collections import Counter
from datetime import UTC, datetime
from functools import partialmethod
from unittest.mock import patch

from helpers import Killed, bench_like, launched, records, save

from labctl.campaign import launch, summary
from labctl.errors import StorageError
from labctl.records.journal import Writer
from labctl.records.runfolder import RunFolder
from labctl.sequencer.planner import stored_plan

LAUNCH = datetime(2027, 1, 4, 21, tzinfo=UTC)
_NIGHT_S = 1000  # about as long as its four jobs take undisturbed
_ANGLES = [10.0, 20.0]
_OWN = """
import labctl

@labctl.experiment
def own(bench, angles: list[float]):
    for angle in angles:
        bench.move(pump=angle)
        try:
            result = bench.run("jkmw")
        except Exception:  # as people do
            continue
        bench.record(pump=angle, stood_at=result.conditions["pump"], counts=bench.count().coincidences)
"""


class _Fate:
    """Stands between labctl and the disk. Once it has killed the program, nothing more is written."""

    def __init__(self, rng):
        self.rng, self.kills, self.is_dead, self.clock, self.down_until_s = rng, 0, False, None, 0.0
        starts = [rng.uniform(0, _NIGHT_S) for _ in range(rng.randint(0, 2))]
        self.full = [(start, start + rng.choice([20, 300, 2000])) for start in starts]
        self.stored = []  # every point whose write returned

    def strike(self):
        if self.is_dead:
            raise Killed
        if self.clock and any(start <= self.clock.monotonic() < end for start, end in self.full):
            raise OSError(errno.ENOSPC, "No space left on device")
        if threading.current_thread() is threading.main_thread() and self.kills < 8 and self.rng.random() < 0.02:
            self.is_dead, self.kills = True, self.kills + 1
            raise Killed

    def write(self, writer, line):
        was_dead = self.is_dead
        try:
            self.strike()
        except (Killed, OSError):
            if not was_dead:
                writer._file.write(line[: self.rng.randrange(len(line) + 1)])
            raise
        writer._file.write(line)
        if (record := json.loads(line)).get("type") == "point":
            self.stored.append((writer._path, record))


def night(folder, seed):
    """Return how many of each mishap there were, and how many of each kind of damage."""
    rng = random.Random(seed)
    outages = [
        {"what": what, "from_s": rng.uniform(0, _NIGHT_S), "for_s": rng.choice([15, 60, 400]) * rng.uniform(1, 2)}
        for what in ["light"] * rng.randint(1, 3) + rng.choices(["counter", "hwp_a", "splitter"], k=rng.randint(1, 3))
    ]
    simulation = {"outages": outages, "has_singles": rng.random() < 0.5, "dark_hz": rng.choice([0, 100])}
    bench = bench_like("ideal", folder / "bench.yaml", simulation=simulation)
    states = rng.sample(["Phi+", "HV", "psi4", "psi13", "psi17"], 3)
    sequence = rng.choice(["optimal", "mub", "steady"])
    jobs = [{"state": state, "sequence": sequence} for state in states]
    (folder / "own.py").write_text(_OWN)
    jobs.insert(rng.randrange(4), {"experiment": "own.py", "set": {"angles": _ANGLES}})
    campaign = save(folder / "night.yaml", jobs=jobs)
    fate, first_clock = _Fate(rng), launch._clock

    def clock(of):
        fate.clock = first_clock(of)
        fate.clock.sleep(fate.down_until_s - fate.clock.monotonic())
        return fate.clock

    with (
        patch.object(Writer, "_write", partialmethod(lambda writer, fate, line: fate.write(writer, line), fate)),
        patch("os.fsync", lambda handle: fate.strike()),
        patch.object(launch, "_clock", clock),
        patch.object(summary, "write_summary"),
    ):
        for _ in range(100):
            try:
                done = launched(
                    campaign, bench=bench, simulate=True, seed=seed, out=folder / "out", report=False, now=LAUNCH
                )
                break
            except (Killed, StorageError):
                fate.is_dead = False
                if fate.clock:
                    fate.down_until_s = fate.clock.monotonic() + rng.choice([1, 90, 600])
                    fate.clock.sleep(fate.down_until_s - fate.clock.monotonic())
        else:
            raise AssertionError(f"Night {seed} never ended.")
    mishaps = Counter(outage["what"] if outage["what"] == "light" else "unplugs" for outage in outages)
    return mishaps + Counter(kills=fate.kills, full_disks=len(fate.full)), _audit(done, fate.stored, outages)


def _audit(folder, stored, outages):
    damage = Counter()
    journals = {path: records(path) for path in {path for path, _ in stored}}
    damage["lost"] = sum(record not in journals[path] for path, record in stored)
    for number, run in enumerate(summary.outcomes(folder, folder.logbook())):
        if run.status != "done":
            damage["unfinished"] += 1
            continue
        scans = [folder.run(number)]
        if run.sequence == "own":
            scans = [RunFolder(path) for path in sorted((folder.run(number).path / "runs").iterdir())]
            damage += _audit_own(folder.result(number)["records"], journals[folder.run(number).journal], scans)
        for scan in scans:
            damage += _audit_scan(scan, journals[scan.journal], outages)
    return +damage


def _audit_own(rows, journal, scans):
    counts = [record["outcomes"][0]["coincidences"] for record in journal if record["type"] == "point"]
    sizes = [len(each) - len(_ANGLES) for each in (rows, counts, scans)]
    damage = Counter(lost=-min(*sizes, 0), twice=max(*sizes, 0))
    expected = [{"pump": x, "stood_at": x, "counts": n} for x, n in zip(_ANGLES, counts, strict=False)]
    return damage + Counter(wrong=rows != expected)


def _audit_scan(scan, journal, outages):
    damage, steps = Counter(), stored_plan(scan).steps
    points = [record for record in journal if record["type"] == "point" and record["purpose"] != "probe"]
    standing = Counter(point["step"] for point in points)
    standing.subtract(step for record in journal if record["type"] == "void" for step in record["steps"])
    result = json.loads((scan.path / "result.json").read_text())
    rows = len(result["fit"]["rows"]) - sum(step.purpose != "recentre" for step in steps)
    damage["lost"] += sum(standing[step.id] < 1 for step in steps) + max(-rows, 0)
    damage["twice"] += sum(standing[step.id] > 1 for step in steps) + max(rows, 0)
    for point in {point["step"]: point for point in points}.values():
        ended = (datetime.fromisoformat(point["at"]) - LAUNCH).total_seconds()
        spans = [(o["from_s"], o["from_s"] + o["for_s"]) for o in outages if o["what"] == "light"]
        dark_s = sum(max(min(ended, end) - max(ended - point["seconds"], start), 0) for start, end in spans)
        damage["dark"] += dark_s > 0.002
    return damage
