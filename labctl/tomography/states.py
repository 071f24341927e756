"""How states and projectors are written: ``HV``, ``Phi+``, ``DL+iAR``, ``0.79HV-0.61VH``, ``psi4``."""

import re
from functools import lru_cache

import numpy as np

from labctl.errors import InputError, quoted
from labctl.tomography.operators import BASIS_STATES, Array
from labctl.tomography.protocols import PROJECTORS

HANDEDNESS = ("H-iV", "H+iV")
MAX_LENGTH = 400

_PHOTONS = {
    letter: np.array(ket) / np.linalg.norm(ket)
    for letter, ket in zip("hvdalr", [(1, 0), (0, 1), (1, 1), (1, -1), (1, 1j), (1, -1j)], strict=True)
}
_BELL = {"phi+": "hh+vv", "phi-": "hh-vv", "psi+": "hv+vh", "psi-": "hv-vh"}
_SPELLINGS = str.maketrans(
    {"φ": "phi", "ϕ": "phi", "ψ": "psi", "√": "sqrt", "⁺": "+", "j": "i"}
    | dict.fromkeys("−–—‐‑⁻", "-")
    | dict.fromkeys("|>⟩〉*_^")
)
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_TERM = re.compile(rf"([+-]?)(\([^()]*\)|i{_NUMBER}|{_NUMBER}i?|i|)([hvdalr])([hvdalr])")
_NORMALISED = re.compile(r"\((.*)\)/sqrt(?:2|\(2\))")


def describe(ket: Array, slack: float = 1e-9) -> str:
    """Write a ket so that `parse` reads it back: by its usual name where it has one."""
    overlaps = np.abs(_named_kets().conj() @ ket)
    if overlaps.max() > 1 - slack:
        return PROJECTORS[int(overlaps.argmax())]
    terms = [
        f"({value.real:.9g}{value.imag:+.9g}i){name}"
        for value, name in zip(ket, BASIS_STATES, strict=True)
        if abs(value) > 1e-9
    ]
    return "+".join(terms)


@lru_cache(maxsize=4096)
def canonical(text: str) -> str:
    """Return a projector's usual name, or else the text as written, without spaces."""
    name = describe(parse(text))
    return name if name in PROJECTORS else "".join(text.split())


@lru_cache(maxsize=4096)
def parse(text: str, right_circular: str = "H-iV") -> Array:
    """Return the normalised ket, in the order HH, HV, VH, VV."""
    plain = "".join(text.split()).lower().translate(_SPELLINGS)
    if plain in _PAPER:
        ket = _PAPER[plain]
    else:
        if right_circular == "H+iV":
            plain = _BELL.get(plain, plain).translate(str.maketrans("lr", "rl")).replace("sqlt", "sqrt")
        try:
            ket = _sum_of_terms(_BELL.get(plain, plain))
        except ValueError:
            raise InputError(
                f"{quoted(text)} is not a two-photon state. Write two of H, V, D, A, L, R (as in HV); "
                "Phi+, Phi-, Psi+ or Psi-; psi1 to psi17; or a sum such as DL+iAR or 0.79HV-0.61VH."
            ) from None
    norm = np.linalg.norm(ket)
    if norm < 1e-9:
        raise InputError(f"The terms of {quoted(text)} add up to zero.")
    ket = np.asarray(ket / norm, complex)
    ket.flags.writeable = False  # It is shared through the cache.
    return ket


def uses_circular(text: str) -> bool:
    """Tell whether the meaning of a valid label depends on the handedness convention."""
    return bool(re.search("[lr]", text.lower().replace("sqrt", "")))


def schmidt(ket: Array) -> tuple[Array, Array, Array]:
    """Return the weights, and the kets of photons A and B as rows, largest weight first."""
    left, weights, right = np.linalg.svd(ket.reshape(2, 2))
    return weights, left.T, right


@lru_cache(maxsize=4096)
def is_product(text: str) -> bool:
    """Tell whether a label is a product state, allowing for amplitudes rounded to three digits."""
    return bool(schmidt(parse(text))[0][1] < 2e-3)


def _sum_of_terms(plain: str) -> Array:
    if len(plain) > MAX_LENGTH or not plain:
        raise ValueError
    if wrapped := _NORMALISED.fullmatch(plain):
        plain = wrapped[1]
    ket, at = np.zeros(4, complex), 0
    while at < len(plain):
        term = _TERM.match(plain, at)
        if term is None or (at and not term[1]):
            raise ValueError
        sign, factor, first, second = term.groups()
        if factor.startswith("i"):
            factor = factor[1:] + "i"
        weight = complex(factor.replace("i", "j") or "1")
        if not abs(weight) < 1e100:
            raise ValueError
        ket += (-weight if sign == "-" else weight) * np.outer(_PHOTONS[first], _PHOTONS[second]).ravel()
        at = term.end()
    return ket


@lru_cache(maxsize=1)
def _named_kets() -> Array:
    return np.array([parse(name) for name in PROJECTORS])


# The states that the paper's supplement lists.
_PAPER: dict[str, Array] = {
    f"psi{number}": _sum_of_terms(state) if isinstance(state, str) else np.asarray(state)
    for number, state in enumerate(
        [
            *["hh-vv", "hh+vv", "hh-ivv", "dr-ial", "hv+ivh", "hv+vh"],
            *["hv", "hh+ivv", "hv-vh", "hv-ivh", "dl+iar", "dl-iar"],
            np.kron([-0.6556 + 0.6248j, 0.4241], [-0.1415 - 0.7165j, 0.6831]),
            np.kron([-0.9608 + 0.2091j, 0.1822], [0.2613 + 0.7338j, 0.6271]),
            *["0.79hv-0.61vh", "0.50hv-0.87vh", "0.35hv-0.94vh"],
        ],
        start=1,
    )
}


def checked_matrix(matrix: Array, name: str) -> Array:
    """Return a density matrix that may have been rounded, made exactly Hermitian and of trace 1."""
    is_square = matrix.shape in ((2, 2), (4, 4)) and np.isfinite(matrix).all()
    if not is_square or np.abs(matrix - matrix.conj().T).max() > 0.01 or abs(np.trace(matrix) - 1) > 0.02:
        raise InputError(f"{name} is not a density matrix: that is 2 by 2 or 4 by 4, Hermitian, and of trace 1.")
    return np.asarray((matrix + matrix.conj().T) / (2 * np.trace(matrix).real), complex)
