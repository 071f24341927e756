"""Whether campaigns survive, and how their cost grows."""

import json
import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path

from chaos import night
from helpers import save
from measuring import Figure, in_parallel, seconds

import labctl
from labctl.live.state import Live
from labctl.records.journal import encode

_PEAK = """
import resource, sys
import labctl
labctl.run_campaign(sys.argv[1], simulate=True, seed=1, out=sys.argv[2])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def _night(seed):
    (folder := Path(str(seed))).mkdir()
    return night(folder, seed)


def survival():
    mishaps, damage = (sum(each, Counter()) for each in zip(*in_parallel(_night, range(200)), strict=True))
    yield Figure("200 nights: mishaps", mishaps.total(), note=str(dict(mishaps)))
    kinds = {
        "lost": "points or records lost",
        "twice": "points or records taken twice",
        "wrong": "users' tables that are wrong",
        "dark": "dark points kept",
        "unfinished": "runs not done",
    }
    for kind, name in kinds.items():
        yield Figure(f"200 nights: {name}", damage[kind], most=0)


def growth():
    save("long.yaml", protocol="optimal", repeats=10)  # 32 minutes, so 15 make a night of eight hours

    def cost(nights):
        campaign, peaks = save(f"{nights}.yaml", states=["psi4"], sequences=["long.yaml"], repeats=15 * nights), []
        command = [sys.executable, "-c", _PEAK, campaign, f"nights{nights}"]
        return seconds(lambda: peaks.append(int(subprocess.check_output(command)))), peaks[0]

    one, ten = cost(1), cost(10)
    yield Figure("Ten nights over one: time", ten[0] / one[0], most=11, note=f"{one[0]:.0f} and {ten[0]:.0f} s")
    yield Figure(
        "Ten nights over one: peak memory", ten[1] / one[1], most=1.2, note=f"{one[1] // 1024} and {ten[1] // 1024} MB"
    )


def monitor():
    def refresh(live, line):
        with (Path(name) / "journal.jsonl").open("ab") as journal:
            journal.write(line)
        json.dumps(live.state())

    times = []
    for name, repeats in (("short", 36), ("long", 1800)):
        labctl.run(
            save("s.yaml", protocol="optimal", repeats=repeats), simulate=True, out=name, method="linear", report=False
        )
        point = json.loads((Path(name) / "journal.jsonl").read_text().splitlines()[1])
        del point["crc"]
        (live := Live(Path(name))).state()
        times.append(1000 * seconds(partial(refresh, live, encode(point)), 51))
    yield Figure(
        "The monitor's refresh at 50,000 points over 1,000",
        times[1] / times[0],
        most=1.5,
        note="{:.1f} and {:.1f} ms".format(*times),
    )


def _scatters(seed):
    campaign = save(f"{seed}.yaml", states=["Phi+"], sequences=["steady"], repeats=30)
    found = labctl.run_campaign(campaign, bench="thorlabs", simulate=True, seed=seed, out=str(seed), report=False)
    return not all(each.consistent for each in found.repeats), max(x.scatter / x.quoted_error for x in found.repeats)


def repeats():
    alarms, ratios = zip(*in_parallel(_scatters, range(100)), strict=True)
    note = f"the greatest scatter of a night is {sum(ratios) / 100:.2f} times its errors on average"
    yield Figure("100 flawless nights that are said to scatter too much", sum(alarms), most=3, note=note)


BENCHMARKS = survival, repeats, growth, monitor
