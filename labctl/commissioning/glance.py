"""A quick look at how well a wiring can explain the counts, with every plate's zero tried on a grid.

It takes milliseconds, so that hundreds of guesses can be ranked before the best few are fitted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from labctl.bench import roles
from labctl.bench.readings import ACROSS
from labctl.commissioning.model import Model
from labctl.optics.elements import times
from labctl.optics.model import Optics
from labctl.optics.parameters import optics_from
from labctl.optics.quantities import zero_name
from labctl.tomography.operators import Array

# The places that are tried in an axis's period. The grids are symmetric, so wirings that no count can tell apart tie.
_PLACES = {"pump": 8, "compensator": 4, "output_plate": 2}
_PLATE_PLACES = 12
_VARIANTS = 4  # that one pair of detectors puts forward, for all the counts to choose from
_FEWEST_SETTINGS = 12
_SAME = 1e-5  # of a correlation, in single precision

Guess = tuple[str, dict[str, float]]  # a state of the source, and some zeros by role


@dataclass(frozen=True)
class Glance:
    model: Model
    source: str
    zeros: dict[str, float]
    score: float  # the mean share of each column's variance that it explains
    remoteness: float  # of the zeros from the file's: the sum of the squares of the distances, in periods

    def ties_with(self, other: "Glance") -> bool:
        return abs(self.score - other.score) < 1e-7


def glance(model: Model, sources: Sequence[str]) -> Glance:
    """The analysers are placed first, from the settings at which any preparation plates were out of the beam."""
    optics = optics_from(model.bench, model.stated)
    controls = [role for role in _PLACES if role in model.plates]
    variants = [(source, zeros) for source in sources for zeros in _grid(optics, controls)]
    if (~model.inserted).sum() < _FEWEST_SETTINGS:
        return Glance(model, sources[0], {}, 0.0, 0.0)
    found = []
    for source, zeros in _best_zeros(model, optics, model.bench.analysers, ~model.inserted, variants):
        if model.inserted.any():
            zeros.update(_best_zeros(model, optics, roles.PREPARATION, model.inserted, [(source, zeros)])[0][1])
        named = {zero_name(role): zero for role, zero in zeros.items()}
        score = _explained(model, model.shares(source, model.stated | named))
        found.append(Glance(model, source, named, score, _remoteness(optics, zeros)))
    return max(found, key=lambda each: each.score)


def _grid(optics: Optics, axes: Sequence[str]) -> list[dict[str, float]]:
    places = [np.linspace(0, _period(optics, role), _PLACES.get(role, _PLATE_PLACES), endpoint=False) for role in axes]
    return [dict(zip(axes, map(float, cell), strict=True)) for cell in product(*places)]


def _period(optics: Optics, role: str) -> float:
    return 90.0 if "hwp" in role else optics.period(role)  # whatever retardance the file gives it


def _stated_zero(optics: Optics, role: str) -> float:
    return optics.compensator.zero if role == "compensator" and optics.compensator else optics.elements[role].zero_deg


def _remoteness(optics: Optics, zeros: Mapping[str, float]) -> float:
    turns = [(zero - _stated_zero(optics, role)) / _period(optics, role) for role, zero in zeros.items()]
    return sum((each - round(each)) ** 2 for each in turns)


def _best_zeros(
    model: Model, optics: Optics, axes: Sequence[str], rows: Array, variants: Sequence[Guess]
) -> list[Guess]:
    """Return the few variants with which one pair of detectors follows its counts best, with some plates' zeros."""
    evidence, is_prepared = model.evidence, axes == roles.PREPARATION
    column = next(n for n, pair in enumerate(evidence.bench.pairs) if _can_show_plates(model, pair))
    ports = _ports(optics, model.wiring.pair_on(evidence.bench.pairs[column]))
    rates, bell = evidence.rates[rows, column], model.bell[rows]
    rates = ((rates - rates.mean()) / (np.linalg.norm(rates - rates.mean()) + 1e-12)).astype(np.float32)

    def shifted(zeros: Mapping[str, float | Array]) -> dict[str, Array]:
        """To move a zero one way is to move the positions the other."""
        at = {role: position[rows] for role, position in model.at.items()}
        return at | {role: at[role] - zero + _stated_zero(optics, role) for role, zero in zeros.items()}

    grids, arms = [_grid(optics, [role for role in axes if role.endswith(side)]) for side in ("_a", "_b")], []
    for side, grid in enumerate(grids):
        at = shifted(variants[0][1] | {role: np.array([[cell[role]] for cell in grid]) for role in grid[0]})
        jones = optics.analysers[side].jones(at)
        jones = times(jones, optics.preparers[side].jones(at)) if is_prepared else jones
        arms.append(jones.swapaxes(0, 1).astype(np.complex64))  # (settings, cells, 2, 2)
    scores = []
    for source, zeros in variants:
        at = shifted(zeros)
        ket = np.broadcast_to(optics.source_ket(at, source), (len(rates), 4)).reshape(-1, 2, 2)
        to_b = np.broadcast_to(optics.output_jones(at), (len(rates), 2, 2))
        to_detectors = np.broadcast_to(ports[0], (len(rates), 2)), ports[1] @ to_b
        scores.append(_correlations(rates, arms, ket, to_detectors, bell))
    return [
        min(
            ((variants[v][0], variants[v][1] | grids[0][a] | grids[1][b]) for v, a, b in cells),
            key=lambda guess: _remoteness(optics, guess[1]),
        )
        for cells in _peaks(np.array(scores))
    ]


def _peaks(scores: Array) -> list[Array]:
    """The scores are by variant, arm A's cell and arm B's. Return the cells that tie at each of the few best."""
    found: list[Array] = []
    left = scores.copy()
    while len(found) < _VARIANTS and np.isfinite(peak := left.max()):
        cells = np.argwhere(left > peak - _SAME)
        found.append(cells[:200])
        left[np.unique(cells[:, 0])] = -np.inf  # These variants have had their turn.
    return found


def _can_show_plates(model: Model, pair: str) -> bool:
    real = [model.wiring.pair_on(each) for each in model.evidence.bench.pairs]
    return model.wiring.pair_on(pair) == next((each for each in ACROSS if each in real), real[0])


def _ports(optics: Optics, pair: str) -> list[Array]:
    """Return the polarization that each of two detectors sees."""
    passes_v = {each.name: each.passes_v for each in optics.detectors}
    return [np.eye(2)[int(passes_v[name])] for name in pair.split("-")]


def _correlations(rates: Array, arms: Sequence[Array], ket: Array, to_detectors: Sequence[Array], bell: Array) -> Array:
    """Return the correlation of the rates with the prediction, for each cell of arm A's grid and each of arm B's.

    The prediction is |⟨a| ⟨b| ψ⟩|², where ⟨a| is what leads photon A to the first detector, and ⟨b| photon B to the
    second. With the splitter in, the same is added with the detectors exchanged.
    """

    def chance(rows: Array | slice, first: Array, second: Array) -> Array:
        bra_a, bra_b = (
            way[rows, None, 0, None].astype(np.complex64) * arm[rows, :, 0]
            + way[rows, None, 1, None].astype(np.complex64) * arm[rows, :, 1]
            for way, arm in zip((first, second), arms, strict=True)
        )
        amplitudes = bra_a @ ket[rows].astype(np.complex64) @ bra_b.swapaxes(1, 2)
        return np.asarray(np.square(np.abs(amplitudes)))

    predicted = chance(slice(None), *to_detectors)
    predicted[bell] += chance(bell, *to_detectors[::-1])
    flat = predicted.reshape(len(rates), -1)
    spread = np.einsum("nc,nc->c", flat, flat) - flat.sum(axis=0) ** 2 / len(rates)
    return np.asarray(rates @ flat / np.sqrt(np.maximum(spread, 1e-4))).reshape(predicted.shape[1:])


def _explained(model: Model, shares: Array) -> float:
    """Return the square of each column's correlation, averaged with the weight that its counting noise allows it."""
    rates = model.evidence.rates
    counted, predicted = rates - rates.mean(axis=0), shares - shares.mean(axis=0)
    variances = np.square(counted).sum(axis=0) + 1e-12
    correlations = (counted * predicted).sum(axis=0) / np.sqrt(variances * (np.square(predicted).sum(axis=0) + 1e-9))
    # Singles that only flicker, as those of an entangled state do, say nothing.
    noise = (rates / model.evidence.seconds[:, None] + (0.05 * rates) ** 2).sum(axis=0)
    weights = np.maximum(1 - 2 * noise / variances, 1e-6)
    return float(np.average(np.maximum(correlations, 0) ** 2, weights=weights))
