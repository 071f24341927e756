from pathlib import Path

import numpy as np
import pytest
from helpers import KET, STATE, drawn_counts, mean_counts, noisy, pure, random_ket, random_rho, written
from scipy.linalg import expm, sqrtm
from scipy.optimize import minimize
from scipy.stats import unitary_group

import labctl
from labctl.tomography.measures import measure, nearest_like
from labctl.tomography.rotations import rotation, vector_deg

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
MAGIC = np.array([[1, 0, 0, 1], [1j, 0, 0, -1j], [0, 1j, 1j, 0], [0, 1, -1, 0]]) / np.sqrt(2)


def best(rho, target):
    return float(measure(rho, target, nearest_like(target, rho))["best_local_fidelity"])


def fibres(rng):
    return np.kron(*unitary_group.rvs(2, size=2, random_state=rng))


def test_a_rotation_is_the_exponential_and_its_vector_leads_back():
    for vector in np.random.default_rng(0).uniform(-100, 100, (20, 3)):
        s1, s2, s3 = np.radians(vector)
        assert rotation(*vector) == pytest.approx(expm(-0.5j * (s1 * Z + s2 * X - s3 * Y)))
        assert vector_deg(1j * rotation(*vector)) == pytest.approx(vector)


def test_for_a_bell_state_it_is_the_fully_entangled_fraction():
    """That is the largest eigenvalue of the real part of ρ in the magic basis (Bennett et al., 1996)."""
    rng = np.random.default_rng(1)
    for rank in (1, 2, 3, 4) * 5:
        rho = random_rho(rng, rank)
        fraction = np.linalg.eigvalsh((MAGIC.conj() @ rho @ MAGIC.T).real)[-1]
        assert best(rho, MAGIC[rank - 1]) == pytest.approx(fraction, abs=1e-7)


def test_between_pure_states_only_the_schmidt_weights_count():
    rng = np.random.default_rng(2)
    for _ in range(20):
        one, other = random_ket(rng), random_ket(rng)
        weights = [np.linalg.svd(each.reshape(2, 2), compute_uv=False) for each in (one, other)]
        assert best(pure(one), other) == pytest.approx(np.dot(*weights) ** 2, abs=1e-7)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_general_optimiser_finds_no_better_turn(is_mixed):
    rng = np.random.default_rng(3)
    for _ in range(3):
        rho, target = random_rho(rng, 3), random_rho(rng) if is_mixed else random_ket(rng)
        root = sqrtm(target) if is_mixed else pure(target)

        def loss(angles, rho=rho, root=root):
            turn = np.kron(*(expm(1j * (x * X + y * Y + z * Z)) for x, y, z in angles.reshape(2, 3)))
            return -(np.sqrt(np.linalg.eigvalsh(root @ turn @ rho @ turn.conj().T @ root).clip(1e-14)).sum() ** 2)

        searched = -min(minimize(loss, rng.normal(size=6), tol=1e-4).fun for _ in range(3))
        assert best(rho, target) == pytest.approx(searched, abs=2e-5)


def test_a_result_tells_a_turned_state_from_a_poor_one(cli):
    turn = fibres(np.random.default_rng(4))
    for name, rho in (("turned", turn @ noisy(KET, 0.04) @ turn.conj().T), ("poor", noisy(KET, 0.6))):
        rows = [f"{label},{count:.0f}" for label, count in mean_counts(rho, 1e5).items()]
        Path(f"{name}.csv").write_text("\n".join(["projector,counts", *rows]))
    turned, poor = (labctl.reconstruct(f"{name}.csv", target=STATE) for name in ("turned", "poor"))
    assert turned.fidelity < 0.7 and turned.best_local_fidelity == pytest.approx(0.97, abs=1e-3)
    assert poor.best_local_fidelity == pytest.approx(0.55, abs=1e-3)
    said = [
        " ".join(cli("reconstruct", f"{name}.csv", "--target", STATE).stdout.split()) for name in ("turned", "poor")
    ]
    assert "raise the fidelity to 0.970" in said[0] and "labctl tune" in said[0] and "labctl tune" not in said[1]
    assert labctl.reconstruct("poor.csv", resamples=0).best_local_fidelity is None


def test_its_error_is_its_scatter():
    rng = np.random.default_rng(5)
    target = random_ket(rng)
    rho = noisy(fibres(rng) @ target, 0.2)
    results = [
        labctl.reconstruct(drawn_counts(rho, 3000, rng), target=written(target), resamples=60) for _ in range(25)
    ]
    misses = [(each.best_local_fidelity - 0.85) / each.errors.best_local_fidelity for each in results]
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.4
