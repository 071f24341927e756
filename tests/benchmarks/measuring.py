"""How benchmarks report, time things, use every core and call the peers."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parents[2]
PEERS = ("Quantum-Tomography==1.2.0", "numpy<2.4", "qiskit-experiments", "cvxpy", "bluesky", "ophyd", "qutip", "tomtag")


@dataclass
class Figure:
    name: str
    value: float
    least: float | None = None
    most: float | None = None
    note: str = ""

    @property
    def is_met(self):
        if self.least is None and self.most is None:
            return None
        return bool((self.least is None or self.value >= self.least) and (self.most is None or self.value <= self.most))

    def __str__(self):
        bounds = {">=": self.least, "<=": self.most}
        target = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds.items() if bound is not None)
        verdict = {True: "met", False: "MISSED", None: ""}[self.is_met]
        return f"{self.name:<72} {self.value:>9.4g}  {target:<9} {verdict:<6} {self.note}".rstrip()


def seconds(action, times=1):
    """Return the median time of some calls."""
    found = []
    for _ in range(times):
        began = time.perf_counter()
        action()
        found.append(time.perf_counter() - began)
    return median(found)


def in_parallel(function, *arguments):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, *arguments))


def peer(task, **question):
    """Run a task of peers.py in the peers' own environment."""
    python = os.environ.get("LABCTL_PEERS")
    if python is None:
        python = ROOT / ".peers" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        if not (ready := ROOT / ".peers" / "ready").exists() or ready.read_text() != " ".join(PEERS):
            subprocess.run([sys.executable, "-m", "venv", ROOT / ".peers"], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
            ready.write_text(" ".join(PEERS))
    command = [python, Path(__file__).with_name("peers.py"), task]
    answer = subprocess.run(command, input=json.dumps(question), stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(answer.stdout.splitlines()[-1])
