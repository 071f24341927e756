"""From a wanted projector or state to the positions that make it, for plates of any retardance and order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from labctl.bench.motion import Motion
from labctl.errors import InputError
from labctl.optics.elements import Positions
from labctl.optics.model import Optics, through
from labctl.tomography import states
from labctl.tomography.operators import Array

# Real plates fall a little short of circular light. The analysis uses the operator really made, so this is no bias.
MIN_FIDELITY = 0.995
_MOST_SETTINGS = 12  # kept for one arm or one Bell projector when they must be searched for

Kets = Callable[[Array], Array]  # (settings, axes) positions → (settings, dimension) kets


class Solver:
    """Finds every useful setting of the analysers for a projector."""

    def __init__(self, optics: Optics) -> None:
        self._optics, self._axes = optics, optics.bench.analysers
        self._detected: dict[str, Array] = {}
        self._grids: dict[tuple[str, ...], tuple[Array, Array]] = {}
        self._found: dict[tuple[tuple[str, ...], bytes], tuple[Array, float]] = {}

    def settings(self, projector: str) -> tuple[str, Array]:
        """Return the mode, and rows of equivalent positions of the bench's analysers."""
        ket = states.parse(projector)
        weights, kets_a, kets_b = states.schmidt(ket)
        if states.is_product(projector):
            mode = "local"
            (a, fidelity_a), (b, fidelity_b) = self._solve(("a",), kets_a[0]), self._solve(("b",), kets_b[0])
            found = np.hstack([np.repeat(a, len(b), axis=0), np.tile(b, (len(a), 1))])
            fidelity = fidelity_a * fidelity_b
        elif weights[0] - weights[1] < 2e-3:
            mode = "bell"
            found, fidelity = self._solve(("a", "b"), ket)
        else:
            raise InputError(
                f"{projector} is partly entangled (concurrence {2 * weights.prod():.3f}). "
                "Plates and a beam splitter make only product and maximally entangled projectors."
            )
        if fidelity < MIN_FIDELITY:
            lacking = [role for role in ("qwp_a", "qwp_b") if role not in self._axes]
            means = f"Analysers without {' and '.join(lacking)}" if lacking else "Plates of the stated retardance"
            raise InputError(f"{means} cannot make {projector}: the best fidelity is {fidelity:.4f}.")
        found = found[within_limits(self._optics, self._axes, found)]
        if not len(found):
            raise InputError(f"No setting for {projector} lies within the limits of the analysis plates.")
        return mode, found

    def made(self, mode: str, at: Positions) -> Array:
        """Return the projector that the pair A-B counts at some positions."""
        return through(self._optics.analysers, self._behind(mode), at, backward=True)

    def _behind(self, mode: str) -> Array:
        """Return the state that the analysers must deliver. It holds the splitter's phase, which they thus undo."""
        if mode not in self._detected:
            _, a, b = states.schmidt(np.linalg.eigh(self._optics.behind_analysers(mode))[1][:, -1])
            # An unequal splitter counts a partly entangled state, and plates can aim only at a wholly entangled one.
            self._detected[mode] = (a.T @ b / np.sqrt(2) if mode == "bell" else np.outer(a[0], b[0])).ravel()
        return self._detected[mode]

    def _grid(self, arms: tuple[str, ...]) -> tuple[Array, Array]:
        """Return the settings at round angles, and the ket that each makes."""
        if arms not in self._grids:
            positions = round_settings(self._optics, self._axes_of(arms))
            self._grids[arms] = positions, self._kets(arms)(positions)
        return self._grids[arms]

    def _axes_of(self, arms: tuple[str, ...]) -> list[str]:
        return [role for role in self._axes if role.endswith(arms)]

    def _kets(self, arms: tuple[str, ...]) -> Kets:
        axes, side = self._axes_of(arms), "ab".index(arms[0])
        passed = states.schmidt(self._behind("local"))[1 + side][0]

        def kets(positions: Array) -> Array:
            at = dict(zip(axes, positions.T, strict=True))
            if len(arms) == 1:
                return np.asarray(passed @ self._optics.analysers[side].jones(at).conj())
            return self.made("bell", at)

        return kets

    def _solve(self, arms: tuple[str, ...], target: Array) -> tuple[Array, float]:
        key = arms, (np.round(np.outer(target, target.conj()), 9) + 0.0).tobytes()
        if key not in self._found:
            positions, kets = self._grid(arms)
            fidelity = np.abs(kets @ target.conj()) ** 2
            periods = np.array([self._optics.period(role) for role in self._axes_of(arms)])
            if fidelity.max() > 1 - 1e-12 and self._optics.has_perfect_plates:
                self._found[key] = positions[fidelity > 1 - 1e-12], 1.0
            else:
                generator = np.random.default_rng(0)
                best = np.argsort(-np.round(fidelity, 2) + 0.005 * generator.random(len(fidelity)))
                seeds = positions[best[: 12 if self._optics.has_perfect_plates else 32]]
                # Round angles are saddle points, and an imperfect half-wave plate differs 90° on.
                seeds = (
                    seeds
                    + generator.normal(0, 2, seeds.shape)
                    + 90 * generator.integers(0, 2, seeds.shape) * ["h" in role for role in self._axes_of(arms)]
                )
                found, reached = refine(self._kets(arms), seeds, target, np.ones(len(periods)))
                self._found[key] = _distinct(found % periods, periods)[:_MOST_SETTINGS], reached
        return self._found[key]


def prepare(optics: Optics, state: str | None) -> dict[str, float]:
    """Return the positions of the source's controls and the preparation plates that make a state, if one is asked."""
    return next(preparations(optics, state, {})) if state and optics.bench.preparers else {}


def preparations(optics: Optics, state: str, near: Positions) -> Iterator[dict[str, float]]:
    """Yield the settings that make a state: first those with the plates on their axes, then the quickest to reach."""
    names, target = optics.bench.preparers, states.parse(state)
    periods = np.array([optics.period(role) for role in names], float)
    motions = [optics.bench.motions[role] for role in names]
    start = [near.get(role, motion.home) for role, motion in zip(names, motions, strict=True)]

    def kets(positions: Array) -> Array:
        at = dict(zip(names, positions.T, strict=True))
        return optics.through_preparation(optics.source_ket(at), at)

    def nearest_turns(settings: Array) -> Array:
        allowed = settings[within_limits(optics, names, settings)]
        return np.array([nearest_turn(*axis) for axis in zip(motions, periods, allowed.T, start, strict=True)]).T

    def named(setting: Array) -> dict[str, float]:
        return dict(zip(names, setting.round(6).tolist(), strict=True)) | optics.bench.slide_inserted

    plain = np.array([[at[role] for role in names] for at in _plain_settings(optics, target)])
    yield from map(named, nearest_turns(plain[np.abs(kets(plain) @ target.conj()) ** 2 > 1 - 1e-9]))

    seeds = np.random.default_rng(0).random((48, len(names))) * periods
    found, fidelity = refine(kets, seeds, target, periods / 180)
    if fidelity < MIN_FIDELITY:
        raise InputError(
            f"The bench {optics.bench.name} cannot prepare {state} from its source: the best fidelity is "
            f"{fidelity:.4f}. Every pure state is in reach with a pump, a compensator and preparation plates."
        )
    if not len(found := nearest_turns(found)):
        raise InputError(f"The setting that is needed lies outside the limits of {', '.join(names)}.")
    seconds = np.max([m.move_s(x - x0) for m, x, x0 in zip(motions, found.T, start, strict=True)], axis=0)
    yield from map(named, found[seconds.argsort(kind="stable")])


def _plain_settings(optics: Optics, target: Array) -> Iterator[dict[str, float]]:
    """Yield settings that leave the work to the source, so that turning its controls does what one expects.

    In the first, the two arms' plates cancel: one delays V by three quarters of a wave and the other by one.
    """
    for hwp_b_deg, qwp_b_deg in product((0.0, 45.0), (90.0, 0.0)):
        angles = {"prep_hwp_a": 0.0, "prep_qwp_a": 0.0, "prep_hwp_b": hwp_b_deg, "prep_qwp_b": qwp_b_deg}
        at = {role: optics.elements[role].position(x) for role, x in angles.items() if role in optics.elements}
        hh, _, _, vv = through(optics.preparers, target, at, backward=True)
        for sign in (1, -1):  # The source must emit cos θ HH + exp(iφ) sin θ VV, with θ of either sign.
            theta_deg = sign * np.degrees(np.arctan2(abs(vv), abs(hh)))
            phi_deg = np.angle(np.round(sign * vv * hh.conj(), 12) + 0.0, deg=True)
            if "pump" in optics.elements:
                at["pump"] = optics.elements["pump"].position(theta_deg / 2)
            if optics.compensator:
                at["compensator"] = optics.compensator.zero + phi_deg / optics.compensator.phase_deg_per_unit
            yield dict(at)


def round_settings(optics: Optics, names: Sequence[str]) -> Array:
    """Return every combination of round angles of some analysers. They suit all the usual projectors."""
    eighths = np.indices([8] * len(names)).reshape(len(names), -1).T
    angles = eighths * [11.25 if "hwp" in role else 22.5 for role in names]
    return np.column_stack([optics.elements[role].position(angles[:, n]) for n, role in enumerate(names)])


def dip_setting(optics: Optics, ket: Array, held: Positions | None = None) -> dict[str, float]:
    """Return the round setting of the analysers in which this state shows the deepest Hong-Ou-Mandel dip."""
    held = held or {}
    names = [role for role in optics.bench.analysers if role not in held]
    positions = round_settings(optics, names)
    positions = positions[within_limits(optics, names, positions)]
    kets = through(optics.analysers, ket, {**held, **dict(zip(names, positions.T, strict=True))})
    apart, together = (replace(optics, splitter=replace(optics.splitter, overlap=v)) for v in (0.0, 1.0))
    depth = ((kets.conj() @ (apart.behind_analysers("bell") - together.behind_analysers("bell"))) * kets).sum(axis=1)
    return {**held, **dict(zip(names, positions[int(np.round(depth.real, 9).argmax())].tolist(), strict=True))}


def refine(kets: Kets, seeds: Array, target: Array, scale: Array) -> tuple[Array, float]:
    """Run Levenberg-Marquardt from all seeds at once. Return those that end best, and their fidelity.

    ``scale`` is the travel of each axis that matters about as much as one degree of a plate.
    """
    count, axes = seeds.shape
    offsets = np.vstack([np.zeros(axes), np.diag(1e-5 * scale)])

    def evaluate(positions: Array) -> tuple[Array, Array, Array]:
        made = kets((positions[:, None, :] + offsets).reshape(-1, axes))
        stray = made - (made @ target.conj())[:, None] * target
        miss = np.hstack([stray.real, stray.imag]).reshape(count, axes + 1, -1)
        return miss[:, 0], (miss[:, 1:] - miss[:, :1]) / 1e-5, (miss[:, 0] ** 2).sum(axis=1)

    positions, damping = seeds.copy(), np.full(count, 1e-5)
    miss, slopes, loss = evaluate(positions)
    for _ in range(60):
        normal = slopes @ slopes.swapaxes(1, 2) + damping[:, None, None] * np.eye(axes)
        trial = positions - np.linalg.solve(normal, slopes @ miss[:, :, None])[:, :, 0] * scale
        tried = evaluate(trial)
        better = tried[2] < loss
        for kept, new in zip((positions, miss, slopes, loss), (trial, *tried), strict=True):
            kept[better] = new[better]
        damping = np.clip(np.where(better, damping / 5, damping * 8), 1e-14, 1.0)
        if np.mean(loss < 1e-15) > 0.7:
            break
    return positions[loss < loss.min() + 1e-9 + 0.01 * loss.min()], float(1 - loss.min())


def usable(motion: Motion) -> tuple[float, float]:
    """Return the targets that leave room to take up the backlash."""
    return motion.limits[0] + motion.backlash, motion.limits[1]


def within_limits(optics: Optics, names: Sequence[str], settings: Array) -> Array:
    """Tell which settings have, on every axis, an equivalent position that may be used."""
    keep = np.ones(len(settings), bool)
    for role, column in zip(names, settings.T, strict=True):
        low, high = usable(optics.bench.motions[role])
        keep &= (column - low + 1e-9) % optics.period(role) <= high - low + 2e-9
    return keep


def random_settings(optics: Optics, names: Sequence[str], how_many: int, seed: int, digits: int) -> Array:
    """Draw settings of some axes evenly over their periods, and keep those that the limits allow."""
    periods = np.array([optics.period(role) for role in names], float)
    settings = (np.random.default_rng(seed).random((how_many, len(names))) * periods).round(digits)
    return np.asarray(settings[within_limits(optics, names, settings)])


def nearest_turn(motion: Motion, period: float, positions: Array, start: float) -> Array:
    """Shift positions by whole periods, as close to ``start`` as the limits allow."""
    low, high = usable(motion)
    fewest, most = np.ceil((low - positions) / period - 1e-9), np.floor((high - positions) / period + 1e-9)
    return np.clip(positions + period * np.clip(np.round((start - positions) / period), fewest, most), low, high)


def _distinct(settings: Array, periods: Array) -> Array:
    apart = np.abs((settings[:, None] - settings[None] + periods / 2) % periods - periods / 2).max(axis=2)
    return np.asarray(settings[~np.tril(apart < 1.0, -1).any(axis=1)])
