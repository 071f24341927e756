"""The largest table and the longest plan."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import KET, drawn_counts, noisy
from measuring import Figure, seconds

_PEAK = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True); "
_PEAK += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
_LABCTL = [sys.executable, "-m", "labctl"]


def sizes():
    rng = np.random.default_rng(0)
    rows = [f"{label},{n},1" for _ in range(2777) for label, n in drawn_counts(noisy(KET, 0.1), 2000, rng).items()]
    Path("big.csv").write_text("\n".join(["projector,counts,seconds", *rows]))
    whole_s = seconds(lambda: subprocess.run([*_LABCTL, "reconstruct", "big.csv"], capture_output=True, check=True), 3)
    yield Figure("A table of 99,972 rows by command line, with error bars, seconds", whole_s, most=3)
    Path("long.yaml").write_text("protocol: standard\nrepeats: 2500\n")
    for flags in ([], ["--json"]):
        peak_kb = int(subprocess.check_output([sys.executable, "-c", _PEAK, *_LABCTL, "plan", "long.yaml", *flags]))
        yield Figure(f"A plan of 90,000 steps {' '.join(flags)}, peak MB", peak_kb / 1000, most=200)


BENCHMARKS = [sizes]
