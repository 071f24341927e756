"""The peers' side of the benchmarks. It runs in their own environment, and talks JSON."""

import json
import os
import sys
import time
import warnings
from itertools import combinations, product
from statistics import median

import numpy as np

PHOTON = dict(zip("HVDALR", [(1, 0), (0, 1), (1, 1), (1, -1), (1, 1j), (1, -1j)], strict=True))


def timed(action, times):
    found = []
    for _ in range(times):
        began = time.perf_counter()
        answer = action()
        found.append(time.perf_counter() - began)
    return median(found), answer


def plain(rho):
    return {"real": np.real(rho).tolist(), "imag": np.imag(rho).tolist()}


def kwiat(counts):
    from QuantumTomography import Tomography

    kets = np.array([[z / np.linalg.norm(PHOTON[c]) for c in label for z in PHOTON[c]] for label in counts], complex)
    tomography = Tomography()
    fit_s, answer = timed(lambda: tomography.StateTomography(kets, np.array(list(counts.values()))), 3)
    resamples_s, _ = timed(lambda: tomography.getProperties(5), 1)
    return {"fit_s": fit_s, "resample_s": resamples_s / 5, "rho": plain(answer[0])}


def qiskit(counts):
    from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis
    from qiskit_experiments.library.tomography.fitters import cvxpy_gaussian_lstsq

    # Its bases are Z, X and Y, and its qubit 0 is the right-hand factor.
    bases, settings = ("HV", "DA", "LR"), list(product(range(3), repeat=2))
    outcomes = np.array([[[counts[a + b] for a in bases[i] for b in bases[j]] for i, j in settings]])
    data = outcomes, outcomes.sum(axis=2)[0], np.array(settings)[:, ::-1], np.zeros((9, 0), int)
    fit_s, answer = timed(lambda: cvxpy_gaussian_lstsq(*data, measurement_basis=PauliMeasurementBasis()), 9)
    return {"fit_s": fit_s, "rho": plain(answer[0])}


def bluesky(points):
    from bluesky import RunEngine
    from bluesky.plans import list_scan
    from ophyd import Signal
    from ophyd.sim import SynAxis

    motors, counter = [SynAxis(name=f"plate{n}") for n in range(4)], Signal(name="counts", value=100)
    tracks = np.random.default_rng(0).uniform(0, 180, (4, points)).tolist()
    with open("bluesky.jsonl", "w", encoding="utf-8") as file:  # noqa: PTH123

        def store(name, document):
            file.write(json.dumps([name, document], default=str) + "\n")
            file.flush()
            os.fsync(file.fileno())

        engine, arguments = RunEngine(), [each for pair in zip(motors, tracks, strict=True) for each in pair]
        return {"point_s": timed(lambda: engine(list_scan([counter], *arguments), store), 1)[0] / points}


def exchange(npz, kwiat_file):
    """Read our exports as the manual says to."""
    import qutip
    from qiskit.quantum_info import DensityMatrix
    from QuantumTomography import Tomography

    rho = np.load(npz)["rho"]
    return {
        "qutip_photon_a": plain(qutip.Qobj(rho, dims=[[2, 2], [2, 2]]).ptrace(0).full()),
        "qiskit_photon_a_is_h": DensityMatrix(rho).reverse_qargs().probabilities([0])[0],
        "kwiat": plain(Tomography().importEval(kwiat_file)[0]),
    }


def tomtag(path, cables_ps, reach_ps):
    """It takes one array for each detector, so the merged stream must be split first, in the quickest way found."""
    from tomtag import count_twofolds

    with np.load(path) as stored:
        times, channels = stored["times"], stored["channels"]

    def count():
        own = [times.take(np.flatnonzero(channels == n + 1)) - cable for n, cable in enumerate(cables_ps)]
        return [count_twofolds(a, b, len(a), len(b), reach_ps) for a, b in combinations(own, 2)]

    return dict(zip(("seconds", "pairs"), timed(count, 15), strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](**json.load(sys.stdin))))
