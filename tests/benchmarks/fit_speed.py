"""The fit beside the Kwiat library and qiskit-experiments, and how its cost grows."""

import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from helpers import KET, STANDARD, STATE, distance, drawn_counts, matrix, noisy
from measuring import Figure, peer, seconds

import labctl
from labctl.analysis.datasets import open_dataset


def beside_peers():
    times, apart = [], []
    for number in range(1, 18, 2):
        rows = open_dataset(f"paper:{number}").rows
        counts = {label: n for label, n in zip(rows.labels, rows.counts.tolist(), strict=True) if label in STANDARD}
        rho = labctl.reconstruct(counts, resamples=0).rho
        fit_s = seconds(partial(labctl.reconstruct, counts, resamples=0), 101)
        resample_s = seconds(partial(labctl.reconstruct, counts, resamples=1000), 3) / 1000
        kwiat, qiskit = peer("kwiat", counts=counts), peer("qiskit", counts=counts)
        times.append((fit_s, resample_s, kwiat["fit_s"], kwiat["resample_s"], qiskit["fit_s"]))
        apart.append([distance(rho, matrix(each["rho"])) for each in (kwiat, qiskit)])
    fit, resample, kwiat_fit, kwiat_resample, qiskit_fit = 1000 * np.median(times, axis=0)
    yield Figure(
        "One fit against the Kwiat library, on the data that suits it best", min(t[2] / t[0] for t in times), 50
    )
    yield Figure(
        "One fit, times as fast as the Kwiat library", kwiat_fit / fit, 50, note=f"{fit:.2f} against {kwiat_fit:.0f} ms"
    )
    yield Figure(
        "One fit, times as fast as qiskit-experiments", qiskit_fit / fit, 5, note=f"against {qiskit_fit:.1f} ms"
    )
    note = f"{resample:.3f} against {kwiat_resample:.0f} ms"
    yield Figure("One resample, times as fast as the Kwiat library", kwiat_resample / resample, 300, note=note)
    for name, worst in zip(("Kwiat library", "qiskit-experiments"), np.max(apart, axis=0), strict=True):
        yield Figure(f"Largest trace distance to the answer of {name}", worst)


def growth():
    rng = np.random.default_rng(0)

    def cost(repeats, resamples):
        rows = (f"{label},{n}" for _ in range(repeats) for label, n in drawn_counts(noisy(KET, 0.1), 1000, rng).items())
        Path("counts.csv").write_text("\n".join(["projector,counts", *rows]))
        action = partial(labctl.reconstruct, "counts.csv", resamples=resamples)
        time_s = seconds(action, 7)
        tracemalloc.start()
        action()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([time_s, peak / 1e6])

    for name, small, large in (("rows", (100, 200), (1000, 200)), ("resamples", (1, 2000), (1, 20_000))):
        few, many = cost(*small), cost(*large)
        yield Figure(
            f"Time for ten times the {name}", many[0] / few[0], most=12, note=f"peak {few[1]:.0f} and {many[1]:.0f} MB"
        )


def exchange():
    rho = labctl.run("standard", simulate=True, state=STATE, mix=0.1, seed=1, out="run", report=False).rho
    for name in ("rho.npz", "rho.txt"):
        subprocess.run(
            [sys.executable, "-m", "labctl", "export", "run", "--out", name], check=True, capture_output=True
        )
    read, photon_a = (
        peer("exchange", npz="rho.npz", kwiat_file="rho.txt"),
        rho.reshape(2, 2, 2, 2).trace(axis1=1, axis2=3),
    )
    yield Figure(
        "Our Kwiat file as that library fits it, trace distance", distance(matrix(read["kwiat"]), rho), most=0.005
    )
    yield Figure("Photon A in QuTiP, trace distance", distance(matrix(read["qutip_photon_a"]), photon_a), most=1e-9)
    yield Figure(
        "Photon A in Qiskit, error in the chance of H", abs(read["qiskit_photon_a_is_h"] - photon_a[0, 0]), most=1e-9
    )


BENCHMARKS = beside_peers, growth, exchange
