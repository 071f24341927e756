import json
from pathlib import Path

import numpy as np
import pytest
from helpers import KET, PHOTON, ROOT, distance, mean_counts, noisy, random_ket

import labctl
from labctl.analysis.datasets import open_dataset
from labctl.tomography.operators import to_coordinates

SAMPLES = ROOT.parent / "shared" / "peers" / "kwiat"
RHO = noisy(KET, 0.1)
COUNTS = mean_counts(RHO, 1e5)
needs_samples = pytest.mark.skipif(
    not SAMPLES.exists(), reason="The Kwiat library's samples are not beside the checkout."
)
CROSSTALK = pytest.param(
    "crosstalk_inefficiency_example.json",
    marks=pytest.mark.xfail(
        strict=True, reason="No state fits it, and the Poisson and chi-square optima are 0.011 apart."
    ),
)


def read(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return labctl.reconstruct(name, resamples=0).rho


def amplitudes(label):
    return [f"{z.real:.8f}{z.imag:+.8f}j" for letter in label for z in PHOTON[letter] + 0j]


def stored_answer(name):
    stored = json.loads((SAMPLES / name).with_suffix(".rho.json").read_text())["kwiat_1_2_0"]
    return np.array(stored["rho_real"]) + 1j * np.array(stored["rho_imag"]), stored


@needs_samples
@pytest.mark.parametrize(
    "name", ["bell_state_example.json", "2n_detector_example.json", "bell_psi_data.txt", CROSSTALK]
)
def test_the_librarys_own_answers(name):
    assert distance(labctl.reconstruct(SAMPLES / name, resamples=0).rho, stored_answer(name)[0]) < 0.005


@needs_samples
def test_crosstalk_and_efficiency_are_modelled_as_the_library_does():
    """Its answer has exactly its own chi-square under our operators, so only the estimators differ."""
    name = "crosstalk_inefficiency_example.json"
    rows, (rho, stored) = open_dataset(SAMPLES / name).rows, stored_answer(name)
    means = stored["intensity"] * rows.design @ to_coordinates(rho)
    assert ((means - rows.counts) ** 2 / means).sum() == pytest.approx(stored["fval"])
    assert not labctl.reconstruct(SAMPLES / name, resamples=0).fit.passed


@needs_samples
def test_its_older_files_open():
    for path in [*SAMPLES.glob("multiline/*"), *SAMPLES.glob("website/data*")]:
        assert labctl.reconstruct(path, resamples=0).physical


@needs_samples
def test_its_samples_of_one_qubit():
    for name, ket in [("1_qubit_example.json", [1, 1j]), ("data.txt", [1, 0]), ("pythoneval.txt", [1, 0])]:
        assert labctl.reconstruct(SAMPLES / name, target=ket, resamples=0).fidelity == pytest.approx(1, abs=1e-4)


def test_eight_columns_with_no_header():
    text = "\n".join(",".join(["1", "0", "0", f"{n:.2f}", *amplitudes(label)]) for label, n in COUNTS.items())
    assert distance(read("a.csv", text.replace("j", "i")), RHO) < 1e-4


def test_text_form_with_two_detectors_and_accidentals():
    rows = []
    for a in ("HV", "DA", "RL"):
        for b in ("HV", "DA", "RL"):
            pairs = [COUNTS[x + y] + 1e6 * 1e6 * 5e-9 / 2 for x in a for y in b]
            rows.append(f"[2,1e6,1e6,1e6,1e6,{','.join(map(str, pairs))},{','.join(amplitudes(a[0] + b[0]))}]")
    text = (
        "conf['NDetectors'] = 2\nconf['Window'] = 5\nconf['DoAccidentalCorrection'] = 'yes'\ntomo_input = np.array([\n"
    )
    assert distance(read("a.txt", text + ",\n".join(rows) + "]);"), RHO) < 1e-4


def test_json_form():
    kets = {letter: [str(z) for z in ket + 0j] for letter, ket in PHOTON.items()}
    data = [{"basis": list(label), "counts": [0, 0, n]} for label, n in COUNTS.items()]
    assert distance(read("a.json", json.dumps({"n_qubits": 2, "measurement_states": kets, "data": data})), RHO) < 1e-4


def test_one_qubit_with_two_unequal_detectors():
    rows = "[[1,0,0,800,100,1,0],[1,0,0,600,200,1,1],[1,0,0,300,350,1,1j]]"
    rho = read("a.txt", f"conf['NQubits'] = 1\nconf['Efficiency'] = [1, 0.5]\ntomo_input = {rows}")
    assert rho == pytest.approx(np.array([[0.8, 0.1 + 0.2j], [0.1 - 0.2j, 0.2]]), abs=1e-3)


def test_nothing_is_executed():
    with pytest.raises(labctl.InputError, match="not a number"):
        read("a.txt", "tomo_input = [[open('ran', 'w')]]")
    assert not Path("ran").exists()


def test_rows_that_leak_unequally_are_written_so_that_they_give_their_state():
    rng, labels = np.random.default_rng(0), [a + b for a in "HVDALR" for b in "HVDALR"]
    ket, leaks = random_ket(rng), rng.uniform(0, 0.04, (36, 1, 1))
    rho = 0.9 * np.outer(ket, ket.conj()) + 0.1 * np.eye(4) / 4
    kets = np.array([np.kron(PHOTON[a], PHOTON[b]) for a, b in labels])
    operators = (1 - leaks) * np.einsum("ri,rj->rij", kets, kets.conj()) + leaks * np.eye(4) / 4
    counts = 1e6 * np.einsum("rij,ji->r", operators, rho).real
    arrays = {"projectors": labels, "operators": operators, "counts": counts, "background": np.zeros(36)}
    ones = dict.fromkeys(["seconds", "efficiency"], np.ones(36))
    np.savez("leaky.npz", format="labctl-export", version=1, origin="imported", **arrays, **ones)
    labctl.export("leaky.npz", out="kwiat.txt", resamples=0)
    assert distance(labctl.reconstruct("kwiat.txt", resamples=0).rho, rho) < 1e-4
