"""How states and projectors are written: ``HV``, ``Phi+``, ``DL+iAR``, ``0.79HV-0.61VH``, ``psi4``."""

import re
from contextlib import suppress
from functools import cache, lru_cache, reduce
from itertools import product

import numpy as np

from labctl.errors import InputError, quoted
from labctl.tomography.operators import STOKES, Array, basis_of, photons_of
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
_TERM = re.compile(rf"([+-]?)(\([^()]*\)|i{_NUMBER}|{_NUMBER}i?|i|)([hvdalr]+)")
_NORMALISED = re.compile(r"\((.*)\)/sqrt(?:2|\(2\))")


def describe(ket: Array, slack: float = 1e-9) -> str:
    """Write a ket so that `parse` reads it back: by its usual name where it has one."""
    overlaps = np.abs(_named_kets(photons_of(ket)).conj() @ ket)
    if overlaps.max() > 1 - slack:
        return usual_names(photons_of(ket))[int(overlaps.argmax())]
    terms = [
        f"({value.real:.9g}{value.imag:+.9g}i){name}"
        for value, name in zip(ket, basis_of(ket), strict=True)
        if abs(value) > 1e-9
    ]
    return "+".join(terms)


def as_text(state: object) -> str:
    """Return a state as `parse` reads it, whether it was given as text or as a ket."""
    if isinstance(state, str):
        parse(state)
        return state
    ket = np.zeros(0)
    with suppress(TypeError, ValueError):
        ket = np.array(state.full() if hasattr(state, "full") else state, complex).squeeze()  # as QuTiP has it
    if ket.shape != (4,) or not 0 < np.linalg.norm(ket) < np.inf:
        raise InputError(
            f"{quoted(state)} is not a state. Give a name such as Phi+, or the amplitudes of HH, HV, VH and VV."
        )
    return describe(ket / np.linalg.norm(ket), slack=1e-14)


@lru_cache(maxsize=4096)
def canonical(text: str, photons: int = 2) -> str:
    """Return a projector's usual name, or else the text as written, without spaces."""
    name = describe(parse(text, photons=photons))
    return name if name in usual_names(photons) else "".join(text.split())


@lru_cache(maxsize=4096)
def parse(text: str, right_circular: str = "H-iV", photons: int = 2) -> Array:
    """Return the normalised ket. For two photons its order is HH, HV, VH, VV."""
    plain = "".join(text.split()).lower().translate(_SPELLINGS)
    if plain in _PAPER and photons == 2:
        ket = _PAPER[plain]
    else:
        if right_circular == "H+iV":
            plain = _BELL.get(plain, plain).translate(str.maketrans("lr", "rl")).replace("sqlt", "sqrt")
        try:
            ket = _sum_of_terms(_BELL.get(plain, plain), photons)
        except ValueError:
            if photons == 1:
                raise InputError(f"{quoted(text)} is not a state of one photon, such as D or 0.6H+0.8iV.") from None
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


def in_brief(projector: str) -> str:
    """Name a projector for people: as it is written if that is short, and otherwise by its angles."""
    if len(projector) <= 30:
        return projector
    return by_angles(projector) if is_product(projector) else "entangled"


def by_angles(projector: str) -> str:
    """Name a product state by each photon's angle from H and, unless it is linear, its ellipticity angle χ."""
    names = []
    for photon, (azimuth_deg, ellipticity_deg) in zip("AB", ellipses(projector), strict=True):
        chi = f" χ {ellipticity_deg:+.4g}°" if ellipticity_deg else ""
        names.append(f"{photon} {azimuth_deg:.4g}°{chi}")
    return " ".join(names)


def ellipses(projector: str) -> list[tuple[float, float]]:
    """Return, for each photon of a product state, the angles of its ellipse in degrees.

    The azimuth ψ runs from 0 to 180, and the ellipticity χ is +45 for R. With the Stokes vector
    (H − V, D − A, R − L), tan 2ψ = S₂/S₁ and sin 2χ = S₃.
    """
    found = []
    for photon in (kets[0] for kets in schmidt(parse(projector))[1:]):
        s1, s2, s3 = (STOKES @ photon @ photon.conj()).real.round(7) + 0.0
        azimuth_deg = np.degrees(np.arctan2(s2, s1)) / 2
        ellipticity_deg = np.degrees(np.arctan2(s3, np.hypot(s1, s2))) / 2
        found.append((float(azimuth_deg.round(3) % 180), float(ellipticity_deg.round(3) + 0.0)))
    return found


def are_same(one: str, other: str) -> bool:
    return bool(abs(np.vdot(parse(one), parse(other))) > 1 - 1e-9)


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


def _sum_of_terms(plain: str, photons: int = 2) -> Array:
    if len(plain) > MAX_LENGTH or not plain:
        raise ValueError
    if wrapped := _NORMALISED.fullmatch(plain):
        plain = wrapped[1]
    ket, at = np.zeros(2**photons, complex), 0
    while at < len(plain):
        term = _TERM.match(plain, at)
        if term is None or (at and not term[1]) or len(term[3]) != photons:
            raise ValueError
        sign, factor, letters = term.groups()
        if factor.startswith("i"):
            factor = factor[1:] + "i"
        weight = complex(factor.replace("i", "j") or "1")
        if not abs(weight) < 1e100:
            raise ValueError
        ket += (-weight if sign == "-" else weight) * reduce(np.outer, map(_PHOTONS.__getitem__, letters)).ravel()
        at = term.end()
    return ket


@cache
def usual_names(photons: int) -> tuple[str, ...]:
    """List the products of H, V, D, A, L and R and, for two photons, the protocols' entangled projectors."""
    return PROJECTORS if photons == 2 else tuple(map("".join, product("HVDALR", repeat=photons)))


@cache
def _named_kets(photons: int) -> Array:
    return np.array([parse(name, photons=photons) for name in usual_names(photons)])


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
