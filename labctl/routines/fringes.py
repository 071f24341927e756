"""Two-photon fringes: photon A at H, V, D and A in turn, while photon B's linear analyser makes half a turn."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labctl.analysis.runs import RunModel
from labctl.errors import within
from labctl.optics.solve import prepare
from labctl.records.entries import Ledger, Step
from labctl.records.routines import FringeErrors, Fringes
from labctl.routines import shapes
from labctl.routines.routine import PairCounts, Routine
from labctl.sequencer.layout import Layout
from labctl.tomography import states

_PHOTON_A_DEG = {"H": 0, "V": 90, "D": 45, "A": -45}
_POINTS, _DWELL_S = 12, 1.0


class FringeScan(Routine):
    def steps(self, start: Mapping[str, float]) -> list[Step]:
        within("The number of points in a fringe", self.order.points, 4, 360)
        layout = Layout(self.optics, prepare(self.optics, self.state, start) if self.state else {})
        steps: list[Step] = []
        for name, first_deg in _PHOTON_A_DEG.items():
            pairs = np.radians([(first_deg, second_deg) for second_deg in self._angles_deg()])
            kets = [np.kron([np.cos(a), np.sin(a)], [np.cos(b), np.sin(b)]) for a, b in pairs]
            visits = [layout.visit(states.describe(ket), self.order.dwell_s or _DWELL_S) for ket in kets]
            steps += layout.steps(visits, steps[-1].positions if steps else start, name)
        return steps

    def _angles_deg(self) -> list[float]:
        return [180 * n / (self.order.points or _POINTS) for n in range(self.order.points or _POINTS)]

    def analyse(self, model: RunModel, ledger: Ledger, resamples: int) -> Fringes:
        curves, warnings, raw, net = [], [], {}, {}
        for name in _PHOTON_A_DEG:
            steps = {f"{name}{n}": angle for n, angle in enumerate(self._angles_deg(), 1)}
            if not (taken := {step: angle for step, angle in steps.items() if step in ledger.points}):
                continue
            x, counts = np.array(list(taken.values())), PairCounts.of(model.optics, [ledger.points[n] for n in taken])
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
        common = self.common(model, ledger)
        if curves and not PairCounts.of(model.optics, ledger.measured).background.any():
            common["notes"].append("No accidentals are known, so none were removed. That takes singles and window_ns.")
        listed = (f"{name} {fit.visibility:.3f} ± {fit.errors['visibility']:.3f}" for name, fit in raw.items())
        return Fringes(
            **common,
            finding=f"Raw visibility: {', '.join(listed)}." if raw else "There is no whole fringe.",
            x_label="Photon B's analyser (degrees from H)",
            y_label="Coincidences/s",
            curves=curves,
            warnings=warnings,
            visibility={name: fit.visibility for name, fit in raw.items()},
            net_visibility={name: fit.visibility for name, fit in net.items()},
            maximum_deg={name: fit.maximum_at or 0.0 for name, fit in raw.items()},
            errors=FringeErrors(
                visibility={name: fit.errors["visibility"] for name, fit in raw.items()},
                net_visibility={name: fit.errors["visibility"] for name, fit in net.items()},
            ),
        )
