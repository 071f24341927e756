"""Measure the visibility in the H/V and D/A bases.

Photon A is set to H, V, D and A in turn, while photon B's linear analyser makes half a turn.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from labctl.analysis import shapes
from labctl.analysis.estimate import FitSettings
from labctl.analysis.pointarrays import PairCounts
from labctl.analysis.runs import RunModel
from labctl.experiments.routine import Routine, RoutineResult
from labctl.experiments.setup import Setup
from labctl.optics.preparing import prepare
from labctl.options import Flag
from labctl.records.entries import Ledger, Step
from labctl.records.keyed import Keyed
from labctl.sequencer.layout import Layout
from labctl.tomography import states
from labctl.tomography.operators import STOKES, Array
from labctl.views.formatting import listed, with_error

_PHOTON_A_DEG = {"H": 0, "V": 90, "D": 45, "A": -45}
_POINTS, _DWELL_S = 12, 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class FringeErrors(Keyed):
    visibility: dict[str, float]
    net_visibility: dict[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fringes(RoutineResult):
    """Each mapping is by photon A's setting. Net values have the accidentals removed."""

    visibility: dict[str, float]
    net_visibility: dict[str, float]
    maximum_deg: dict[str, float]
    target_visibility: dict[str, float]  # what the target would give, where it has a fringe
    errors: FringeErrors

    def rows(self) -> list[list[str]]:
        rows = [["Photon A", "Visibility", "Without accidentals", "Maximum at", f"A perfect {self.target}"]]
        for name, raw in self.visibility.items():
            net, ideal = self.net_visibility.get(name), self.target_visibility.get(name)
            row = [name, with_error(raw, self.errors.visibility[name])]
            row.append("" if net is None else with_error(net, self.errors.net_visibility[name]))
            rows.append([*row, f"{self.maximum_deg[name]:.1f}°", "" if ideal is None else f"{ideal:.3f}"])
        return [row if self.target else row[:-1] for row in rows] if self.visibility else []


def ideal_visibilities(state: str) -> dict[str, float]:
    """Return the degree of linear polarization, √(S₁² + S₂²) / S₀, in which each setting of photon A leaves B."""
    found = {}
    for name, angle_deg in _PHOTON_A_DEG.items():
        photon_b = _linear(angle_deg) @ states.parse(state).reshape(2, 2)
        if (intensity := np.vdot(photon_b, photon_b).real) > 1e-6:
            s1, s2, _ = (STOKES @ photon_b @ photon_b.conj()).real
            found[name] = float(np.hypot(s1, s2) / intensity)
    return found


def _linear(angle_deg: float) -> Array:
    return np.array([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))])


def _finding(raw: Mapping[str, shapes.SweepFit]) -> str:
    figures = [
        f"{each.visibility:.3f} ± {each.errors['visibility']:.3f} {'at' if n else 'with photon A at'} {name}"
        for n, (name, each) in enumerate(raw.items())
    ]
    return f"The raw visibility of photon B's fringe is {listed(figures)}." if raw else "There is no whole fringe."


@dataclass(frozen=True, kw_only=True)
class FringeScan(Routine[Fringes]):
    """Measure the visibility of photon B's fringe with photon A at H, V, D and A."""

    points: Annotated[int | None, Flag("N", "In each fringe. By default 12.", (4, 360))] = None

    def analysis_flags(self) -> tuple[str, ...]:
        return ("calibration", "target")

    def steps(self, setup: Setup, start: Mapping[str, float]) -> list[Step]:
        layout, steps = Layout(setup.optics, prepare(setup.optics, self.state)), list[Step]()
        for name, first_deg in _PHOTON_A_DEG.items():
            kets = [np.kron(_linear(first_deg), _linear(second_deg)) for second_deg in self._angles_deg()]
            visits = [layout.visit(states.describe(ket), self.dwell or _DWELL_S) for ket in kets]
            fringe = layout.steps(visits, steps[-1].positions if steps else start, name)
            steps += [replace(step, label=states.by_angles(step.projector)) for step in fringe]
        return steps

    def _angles_deg(self) -> list[float]:
        return [180 * n / (self.points or _POINTS) for n in range(self.points or _POINTS)]

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Fringes:
        common, curves, raw, net = self.common(run, ledger), [], {}, {}
        warnings = common["warnings"]
        if fit.target:
            common["target"] = fit.target.as_pure_state()
        for name in _PHOTON_A_DEG:
            steps = {f"{name}{n}": angle for n, angle in enumerate(self._angles_deg(), 1)}
            if not (taken := {step: angle for step, angle in steps.items() if step in ledger.points}):
                continue
            x, counts = np.array(list(taken.values())), PairCounts.of(run.optics, [ledger.points[n] for n in taken])
            whole, fitted = replace(counts, background=0 * counts.background), None
            if len(taken) == len(steps):
                if fitted := shapes.sinusoid(x, whole, 180):
                    raw[name] = fitted.summary
                    warnings += fitted.warnings(f"With photon A at {name}, the counts")
                if above := shapes.sinusoid(x, counts, 180):
                    net[name] = above.summary
                else:
                    warnings.append(f"With photon A at {name}, there are too few true pairs for a fringe.")
            curves.append(shapes.curve(f"A at {name}", x, whole, fitted))
        if curves and not PairCounts.of(run.optics, ledger.measured).background.any():
            common["notes"].append("No accidentals are known, so none were removed. That takes singles and window_ns.")
        return Fringes(
            **common,
            finding=_finding(raw),
            x_label="Photon B's analyser (degrees from H)",
            y_label="Coincidences/s",
            curves=curves,
            visibility={name: each.visibility for name, each in raw.items()},
            net_visibility={name: each.visibility for name, each in net.items()},
            maximum_deg={name: each.maximum_at or 0.0 for name, each in raw.items()},
            target_visibility=ideal_visibilities(common["target"]) if common["target"] else {},
            errors=FringeErrors(
                visibility={name: each.errors["visibility"] for name, each in raw.items()},
                net_visibility={name: each.errors["visibility"] for name, each in net.items()},
            ),
        )
