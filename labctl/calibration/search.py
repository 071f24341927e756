"""Finding the zeros of plates that may be mounted at any angle, well enough for a fit to start from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np

from labctl.bench import roles
from labctl.calibration.benchfit import Data
from labctl.optics.elements import times
from labctl.optics.model import Optics
from labctl.optics.parameters import mirrored, optics_from, turned
from labctl.optics.quantities import parameters_of, zero_name
from labctl.tomography import states
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Values

_MOST_TRIED = 6


def find_zeros(data: Data, start: Values, axes: Sequence[str]) -> dict[str, float]:
    """Return the values with some zeros moved to where the counts put them. Of equally good places, the nearest."""
    data = Data(data.bench, replace(data.emitter, is_free=False), data.points, first_pair_only=True)
    declared, tried = parameters_of(data.bench), []
    # A perfect half-wave plate repeats after 90°, which halves the search.
    perfect = {**start, **{f"{role}.retardance_waves": 0.5 for role in axes if "hwp" in role}}
    for zeros in islice(_grid_search(data, optics_from(data.bench, perfect), start, axes), _MOST_TRIED):
        loose = [replace(declared[name], centre=x, spread=3 * declared[name].spread) for name, x in zeros.items()]
        values = data.rough(perfect | zeros, loose)
        tried.append((likeness(data, values), {name: values[name] for name in zeros}))
        if tried[-1][0] > 0.97:
            break
    return perfect | max(tried, key=lambda each: each[0])[1]


def hold_frame(data: Data, found: Values, start: Values) -> dict[str, float]:
    """Turn each arm about the beam, which a fitted state hides, until its first element is at its stated zero."""
    data = Data(data.bench, replace(data.emitter, is_free=False), data.points, first_pair_only=True)
    optics, held = optics_from(data.bench, start), dict(found)
    for arm in optics.analysers:
        first = arm.elements[0]
        offset_deg = first.sense * (start[zero_name(first.role)] - found[zero_name(first.role)])
        held = turned(held, arm, offset_deg * (2 if "hwp" in first.role else 1))
    # That leaves right angles and the common handedness, between which the stated state and zeros decide.
    options = []
    for turn_a, turn_b, arms in product((0, 90), (0, 90), ("", "ab")):
        moved = turned(turned(held, optics.analysers[0], turn_a), optics.analysers[1], turn_b)
        option = {**moved, **{k: v for k, v in mirrored(moved, arms).items() if k.startswith(data.bench.analysers)}}
        options.append(nearest_equivalent(option, start, data.bench.analysers))
    nuisances = {name: each.centre for name, each in data.nuisances(held).items()}
    scores = [likeness(data, option | nuisances) for option in options]
    good = [option for option, score in zip(options, scores, strict=True) if score > max(scores) - 0.1]
    return min(good, key=lambda option: distance(option, start, data.bench.analysers))


def nearest_equivalent(values: Values, start: Values, axes: Sequence[str]) -> dict[str, float]:
    """Describe the same plates with each zero as near to the stated one as it can be."""
    found = dict(values)
    for role in axes:
        period = 90 if "hwp" in role else 180
        turns = round((values[zero_name(role)] - start[zero_name(role)]) / period)
        found[zero_name(role)] -= period * turns
        if period == 90 and turns % 2:
            found[f"{role}.retardance_waves"] = 1 - values[f"{role}.retardance_waves"]
    return found


def distance(values: Values, start: Values, axes: Sequence[str]) -> float:
    return sum((values[zero_name(role)] - start[zero_name(role)]) ** 2 for role in axes)


def likeness(data: Data, values: Values) -> float:
    """Return the correlation of the pairs that were counted with those that some values predict."""
    counted, expected = (each[:, : data.pairs].ravel() for each in (data.counts, data.signal_and_background(values)[0]))
    return float(np.corrcoef(counted, expected)[0, 1]) if np.ptp(counted) and np.ptp(expected) else 0.0


def _grid_search(data: Data, optics: Optics, start: Values, axes: Sequence[str]) -> Iterator[dict[str, float]]:
    """Yield zeros on a grid, by how well they predict the counts. The arms' own grids are worked out only once."""
    groups = [[role for role in axes if role.endswith(side)] for side in ("_a", "_b")]
    groups.append([role for role in axes if role in roles.SOURCE_CONTROLS])
    offsets = [_offsets(optics, group, steps) for group, steps in zip(groups, (12, 12, 8), strict=True)]
    settings = {role: positions[:: data.gates] for role, positions in data.at.items()}
    at, size = dict(settings), len(data.points) // data.gates
    for group, grid in zip(groups, offsets, strict=True):
        at |= {role: settings[role] - grid[:, n, None] for n, role in enumerate(group)}
    passed = states.schmidt(np.linalg.eigh(optics.behind_analysers("local"))[1][:, -1])[1:]
    bras = []
    for side in range(2):
        jones = optics.analysers[side].jones(at)
        if any(role in roles.PREPARATION for role in axes):
            jones = times(jones, optics.preparers[side].jones(at))
        bras.append((passed[side][0].conj() @ jones).swapaxes(0, 1))  # (points, offsets, 2)
    sources = np.broadcast_to(optics.source_ket(at, data.emitter.stated), (len(offsets[2]), size, 4))
    rates = data.blocks(data.counts[:, :1]).sum(axis=1) / data.blocks(data.counted.seconds[:, None]).sum(axis=1)
    rates = (rates - rates.mean()) / (rates.std() + 1e-12)
    scores = np.empty([len(each) for each in offsets])
    for n, kets in enumerate(sources):
        amplitudes = (bras[0] @ kets.reshape(size, 2, 2) @ bras[1].swapaxes(1, 2)).reshape(size, -1)
        shares = amplitudes.real**2 + amplitudes.imag**2
        spread = np.sqrt(np.maximum(np.einsum("ps,ps->s", shares, shares) / size - shares.mean(axis=0) ** 2, 1e-12))
        scores[:, :, n] = (rates @ shares / size / spread).reshape(scores.shape[:2])
    best = np.argpartition(-scores.ravel(), min(200, scores.size - 1))[:200]
    ranked = []
    for flat in best:
        cell = np.concatenate([each[n] for each, n in zip(offsets, np.unravel_index(flat, scores.shape), strict=True)])
        shifts = dict(zip((role for group in groups for role in group), cell.tolist(), strict=True))
        far = sum((shift / optics.period(role)) ** 2 for role, shift in shifts.items())
        ranked.append((-round(float(scores.flat[flat]), 7), far, shifts))
    seen = set()
    for score, _, shifts in sorted(ranked, key=lambda each: each[:2]):
        if score not in seen:  # Mirror images score alike.
            seen.add(score)
            yield {zero_name(role): start[zero_name(role)] + shift for role, shift in shifts.items()}


def _offsets(optics: Optics, axes: Sequence[str], steps: int) -> Array:
    grids = [optics.period(role) * (np.arange(steps) / steps - 0.5) for role in axes]
    return np.array(list(product(*grids)), float).reshape(steps ** len(axes), len(axes))
