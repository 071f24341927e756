"""The best setting according to a fit, and how much fidelity the fit's own uncertainty may cost there."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import minimize

from labctl.optics.elements import Positions, kron
from labctl.optics.preparing import Preparers
from labctl.optics.quantities import FIBRES, FRAME, turn_names
from labctl.optics.solve import refine, usable
from labctl.tomography import states
from labctl.tomography.countfit import CountFit, slopes_of
from labctl.tomography.operators import Array, density, to_coordinates, to_matrix
from labctl.tomography.parameters import Values
from labctl.tomography.rotations import rotation, vector_deg
from labctl.tuning.fitting import PathFit
from labctl.tuning.lightpath import LightPath

_SEEDS = 24
_AS_GOOD = 1e-4  # of fidelity. The nearest of the settings within this of the best is taken.
_LEAST_GRIP = 0.005  # of ρ for each degree. A change that the axes can make only more slowly is out of their reach.
_NUDGE = 1e-3
_OTHER_SETTINGS = 12


class Aim:
    """A *setting* holds the positions of the axes that prepare a state and, with a frame, that one's six angles."""

    def __init__(self, path: LightPath, values: Values, target: Array, near: Positions, has_frame: bool) -> None:
        self._path, self._values, self._target = path, values, target
        self._controls = controls = Preparers(path.tuned(values), near)
        for role, period in zip(controls.names, controls.periods, strict=True):
            low, high = usable(path.optics.bench.motions[role])
            if high - low < period:
                controls.ranges.setdefault(role, (low, high))
        # A row holds the `_motors` positions first, and then the frame's angles.
        self._motors, turns = len(controls.names), turn_names(FRAME) if has_frame else ()
        self.names = (*controls.names, *turns)
        self._follows_source = has_frame and not path.has_plates and self._motors > 0
        frame = self._frame_of_source() if self._follows_source else [near.get(name, 0.0) for name in turns]
        self._start = np.array([*controls.start, *frame])
        self._scale = np.array([*controls.periods / 180, *[4.0] * len(turns)])

    def best(self) -> dict[str, float]:
        """Solve for the pure part of the state from many starts, and then let the impurities have their say."""
        if not self.names:
            return {}
        anywhere = self._controls.seeds(_SEEDS)
        seeds = np.vstack([self._start + 0.1 * self._scale, np.hstack([anywhere, self._frames_to_start_from()])])
        found, _ = refine(self._kets, seeds, self._target, self._scale, _AS_GOOD)
        found = np.array([self._allowed(each) for each in found])
        nearest = found[(np.abs(found - self._start) / self._scale).sum(axis=1).argmin()]

        def loss_and_slopes(degrees: Array) -> tuple[float, Array]:
            around = self._nudged(nearest + degrees * self._scale) @ to_coordinates(density(self._target))
            return -around[0], -(around[1:] - around[0]) / _NUDGE

        bounds = [(-10, 10)] * len(self.names)
        polished = minimize(loss_and_slopes, 0 * nearest, jac=True, bounds=bounds, options={"gtol": 2e-5})
        return dict(zip(self.names, self._allowed(nearest + polished.x * self._scale).round(4).tolist(), strict=True))

    def rho(self, setting: Mapping[str, float]) -> Array:
        return np.asarray(to_matrix(self._states(self._values, self._row(setting))[0]))

    def fidelity(self, setting: Mapping[str, float]) -> float:
        return float((self._target.conj() @ self.rho(setting) @ self._target).real)

    def fidelity_error(self, setting: Mapping[str, float], fit: CountFit) -> float:
        slopes = to_coordinates(density(self._target)) @ self._slopes(self._row(setting), fit)[0]
        return float(np.sqrt(slopes @ fit.covariance @ slopes))

    def covers(self, setting: Mapping[str, float]) -> bool:
        """Tell whether a setting is whole, and lies where the model was measured."""
        is_whole = setting.keys() >= set(self.names)
        return is_whole and all(low <= setting[role] <= high for role, (low, high) in self._controls.ranges.items())

    def losses(self, setting: Mapping[str, float]) -> dict[str, float]:
        """Return what the amount of entanglement costs, and what missing plates do.

        Free rotations of both photons would leave only the first. No fidelity can exceed ρ's largest eigenvalue.
        """
        free = Aim(self._path, self._values, self._target, setting, has_frame=True)
        turned = free.best()
        purest, at_best = float(np.linalg.eigvalsh(free.rho(turned))[-1]), free.fidelity(turned)
        return {"entanglement": max(purest - at_best, 0.0), "plates": max(at_best - self.fidelity(setting), 0.0)}

    def worth(self, setting: Mapping[str, float], fit: CountFit) -> Array:
        """Return W, such that errors e of the parameters cost eᵀ W e of fidelity at a setting.

        Between nearly pure states the loss is ½ |Δρ|². Only the part of Δρ that the axes could have undone is a loss.
        With their slopes S, that part is P Δρ, where P = S (SᵀS + ε²)⁻¹ Sᵀ.
        """
        around, by_parameters = self._nudged(self._row(setting)[0]), self._slopes(self._row(setting), fit)[0]
        by_axes = (around[1:] - around[0]) / _NUDGE
        undone = by_axes.T @ np.linalg.solve(by_axes @ by_axes.T + _LEAST_GRIP**2 * np.eye(len(by_axes)), by_axes)
        return np.asarray(by_parameters.T @ undone @ by_parameters / 2)

    def loss_elsewhere(self, solutions: Sequence[PathFit]) -> float:
        """Return the mean ½ |Δρ|² that the likeliest solution may be out by at other settings, rivals included."""
        if not self._motors:
            return 0.0
        fit, settings = solutions[0].fit, self._controls.seeds(_OTHER_SETTINGS)
        slopes = self._slopes(settings, fit)
        own = np.einsum("sip,pq,siq->", slopes, fit.covariance, slopes)
        made = np.array([self._states({**self._values, **each.fit.values}, settings) for each in solutions])
        # The evidence is only rough, so the odds are taken at their square root.
        odds = np.exp([(solutions[0].cost - each.cost) / 4 for each in solutions])
        rivals = np.average(((made - made[0]) ** 2).sum(axis=(1, 2)), weights=odds)
        return float(own + rivals) / 2 / len(settings)

    def _frame_of_source(self) -> Array:
        """Return the frame in which the source's own HH and VV are the target's two Schmidt terms.

        Many frames give one Bell state, but only in such a one can the source's controls go on to make other states.
        With an arm's fibre U and its Schmidt kets as the columns of B, the frame F has F† U = B, and so F = U B†.
        """
        fibres = (rotation(*(self._values[name] for name in turn_names(FIBRES["before"], arm))) for arm in "ab")
        _, *bases = states.schmidt(self._target)
        return np.concatenate([vector_deg(fibre @ basis.conj()) for fibre, basis in zip(fibres, bases, strict=True)])

    def _frames_to_start_from(self) -> Array:
        if self._follows_source:
            return np.tile(self._start[self._motors :], (_SEEDS, 1))
        return np.random.default_rng(0).uniform(-130, 130, (_SEEDS, len(self.names) - self._motors))

    def _row(self, setting: Mapping[str, float]) -> Array:
        return np.array([[setting[name] for name in self.names]], float)

    def _allowed(self, setting: Array) -> Array:
        return np.concatenate([self._controls.allowed(setting[None, : self._motors])[0], setting[self._motors :]])

    def _undoing(self, settings: Array) -> Array:
        """Return the matrices that take light into each setting's frame."""
        if settings.shape[1] == self._motors:
            return np.eye(4)[None]
        a, b = (rotation(*-angles) for angles in settings[:, self._motors :].T.reshape(2, 3, -1))
        return kron(a, b)

    def _kets(self, settings: Array) -> Array:
        kets = np.broadcast_to(self._controls.kets(settings[:, : self._motors]), (len(settings), 4))
        return np.asarray((self._undoing(settings) @ kets[:, :, None])[:, :, 0])

    def _states(self, values: Values, settings: Array) -> Array:
        rho, undoing = (
            to_matrix(self._path.states(values, self._controls.at(settings[:, : self._motors]))),
            self._undoing(settings),
        )
        return np.broadcast_to(to_coordinates(undoing @ rho @ undoing.conj().swapaxes(1, 2)), (len(settings), 16))

    def _nudged(self, setting: Array) -> Array:
        """Return the state at a setting, and then with each axis nudged."""
        return self._states(self._values, setting + np.vstack([0 * setting, np.diag(_NUDGE * self._scale)]))

    def _slopes(self, settings: Array, fit: CountFit) -> Array:
        """Return (settings, coordinates, parameters)."""
        return slopes_of(lambda values: self._states(values, settings), self._values, fit.priors.parameters)
