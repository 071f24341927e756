"""From a wanted projector to the positions that make it, for plates of any retardance and order."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from labctl.bench.motion import Motion
from labctl.errors import InputError
from labctl.optics.elements import Positions
from labctl.optics.model import Optics, through
from labctl.tomography import states
from labctl.tomography.descent import descend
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


def refine(kets: Kets, seeds: Array, target: Array, scale: Array, slack: float = 1e-9) -> tuple[Array, float]:
    """Seek the target from all seeds at once. Return those that end within ``slack`` of the best, and its fidelity."""

    def misses(positions: Array) -> Array:
        made = kets(positions)
        stray = made - (made @ target.conj())[:, None] * target
        return np.hstack([stray.real, stray.imag])

    positions, loss = descend(misses, seeds, scale)
    return positions[loss < loss.min() + slack + 0.01 * loss.min()], float(1 - loss.min())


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
