"""Count tables with a planted fault, worked out from kets and plate angles alone."""

import numpy as np
from helpers import PHOTON, STANDARD, noisy, pure, random_ket
from otherbench import retarder

from labctl.tomography.protocols import PROJECTORS
from labctl.tomography.states import parse

CAUSES = ("analyser", "rate", "detectors", "bell", "row", "handedness")
# The quarter-wave and the half-wave plate's angle for each polarization.
ANGLES = {"H": (0, 0), "V": (0, 45), "D": (45, 22.5), "A": (45, -22.5), "L": (0, -22.5), "R": (0, 22.5)}
OTHER_SIGN = {a: b for pair in zip(PROJECTORS[36::2], PROJECTORS[37::2], strict=True) for a, b in (pair, pair[::-1])}


def some_state(rng, mix=0.05):
    return noisy(random_ket(rng), mix)


def misaligned(rng, degrees=(1, 3), by_plates=True):
    """Return what each arm passes for each letter: with its plates' zeros out, or with each setting out on its own."""
    arms = []
    for _ in "ab":
        quarter, half = rng.uniform(*degrees, 2) * rng.choice([-1, 1], 2)
        kets = {}
        for letter, (q, h) in ANGLES.items():
            if not by_plates:
                quarter, half = rng.uniform(*degrees, 2) * rng.choice([-1, 1], 2)
            kets[letter] = (retarder(h + half, 0.5) @ retarder(q + quarter, 0.25 + quarter / 360))[0].conj()
        arms.append(kets)
    return arms


def means(rho, pairs, arms=(PHOTON, PHOTON), labels=STANDARD):
    kets = (np.kron(arms[0][label[0]], arms[1][label[1]]) if label in STANDARD else parse(label) for label in labels)
    return np.array([pairs * (ket.conj() @ rho @ ket).real for ket in kets])


def drawn(rng, expected, labels=STANDARD):
    return dict(zip(labels, rng.poisson(np.maximum(expected, 0)).tolist(), strict=True))


def planted(cause, seed):
    """Return counts with a fault of one cause, and the true state."""
    rng = np.random.default_rng([seed, CAUSES.index(cause)])
    rho, pairs, labels = some_state(rng, rng.uniform(0.02, 0.2)), 10 ** rng.uniform(3.7, 4.7), STANDARD
    if cause == "bell" or (cause == "handedness" and seed % 2):
        labels = PROJECTORS
    expected = means(rho, pairs, labels=labels)
    if cause == "analyser":
        expected = means(rho, pairs, misaligned(rng, by_plates=seed % 2))
    elif cause == "rate" and seed % 2:
        expected *= 1 + rng.choice([-1, 1]) * rng.uniform(0.15, 0.3) * np.linspace(0, 1, 36)
    elif cause == "rate":
        expected *= np.kron(rng.normal(1, 0.1, (3, 3)), np.ones((2, 2))).ravel()
    elif cause == "detectors":
        expected *= np.outer(*(np.tile([1, rng.uniform(0.7, 0.9)], 3) for _ in "ab")).ravel()
    elif cause == "bell" and seed % 2:
        expected[36:] *= rng.choice([0.8, 1.25, 2])
    elif cause == "bell":
        other = means(rho, pairs, labels=[OTHER_SIGN[label] for label in labels[36:]])
        expected[36:] += rng.uniform(0.08, 0.2) * (other - expected[36:])
    elif cause == "row":
        expected[rng.integers(36)] *= rng.choice([0.1, 0.5, 1.6, 10])
    else:
        mirror = PHOTON | {"L": PHOTON["R"], "R": PHOTON["L"]}
        if seed % 2:  # The file's R is H+iV throughout.
            return drawn(rng, [pairs * np.vdot(pure(parse(label, "H+iV")), rho).real for label in labels], labels), rho
        expected = means(rho, pairs, (PHOTON, mirror))
    return drawn(rng, expected, labels), rho


JAMES = ["HH", "HV", "VV", "VH", "RH", "RV", "DV", "DH", "DR", "DD", "RD", "HD", "VD", "VL", "HL", "RL"]
FEW_ROWS = {16: JAMES, 18: [*JAMES, "AA", "LL"], 20: [*JAMES, "DA", "AD", "AA", "RR"]}
SPOILERS = ("plates", "settings", "drift", "flicker")


def few_rows(rows, spoiler, seed):
    """Return an ordinary lab's shortest table, the ket that it aims at, and its true state."""
    rng, labels = np.random.default_rng([seed, rows, SPOILERS.index(spoiler)]), FEW_ROWS[rows]
    ket = parse("Phi+") if seed % 2 else random_ket(rng)
    rho, pairs = noisy(ket, rng.uniform(0.01, 0.15)), 10 ** rng.uniform(3.5, 5)
    arms = misaligned(rng, by_plates=spoiler == "plates") if spoiler in ("plates", "settings") else (PHOTON, PHOTON)
    expected = means(rho, pairs, arms, labels)
    if spoiler == "drift":
        expected *= 1 + rng.choice([-1, 1]) * rng.uniform(0.05, 0.2) * np.linspace(0, 1, rows)
    elif spoiler == "flicker":
        expected *= rng.normal(1, rng.uniform(0.02, 0.06), rows)
    return drawn(rng, expected, labels), ket, rho
