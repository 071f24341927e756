"""One run as its points come in: how far it has got, and what can be made of it so far."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.analysis.estimate import FitSettings
from labctl.analysis.runs import RunModel
from labctl.analysis.statefit import fit_state
from labctl.errors import LabctlError
from labctl.experiments.registry import experiment_of
from labctl.experiments.routine import Routine
from labctl.records.entries import Ledger, Point, Step
from labctl.records.journal import Reader
from labctl.records.keyed import plain
from labctl.records.runfolder import RunFolder
from labctl.sequencer.planner import stored_plan
from labctl.sequencer.tally import Tally
from labctl.tomography import linear, measures, states
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import TWO_PHOTONS, to_matrix, trace

_MOST_PLOTTED = 1000
_CLEARLY_SEEN = 0.08  # of the largest singular value. A plate's usual flaws give less.


class Rates:
    """Count rates against time, for programs that read state.json. When there are too many, every other one goes."""

    def __init__(self) -> None:
        self.kept: list[tuple[float, float]] = []
        self._seen, self._every = 0, 1

    def add(self, point: Point) -> None:
        if self._seen % self._every == 0:
            self.kept.append((round(point.middle_s, 1), round(point.rate_hz, 1)))
        self._seen += 1
        if len(self.kept) > _MOST_PLOTTED:
            self.kept, self._every = self.kept[::2], 2 * self._every


class FollowedRun:
    def __init__(self, folder: RunFolder, rates: Rates) -> None:
        self.folder, self.ledger = folder, Ledger()
        self.latest: Point | None = None
        self._reader, self._rates, self._model = Reader(folder.journal), rates, RunModel(folder)
        self._pooled: dict[tuple[str, ...], Point] = {}
        self.tally = Tally(self._model.optics.bench)
        self._matrix: dict[str, Any] | None = None
        self._curves: tuple[int, dict[str, Any] | None] = 0, None  # with the number of entries behind them
        self._experiment, plan = experiment_of(folder), stored_plan(folder)
        self.tally.begin(plan)
        self._expect([] if plan.is_outline else plan.steps)

    def refresh(self) -> None:
        for record in self._reader.new():
            self.ledger.add(record)
            if record["type"] == "point":
                self.latest = point = self.ledger.points[record["step"]]
                self._rates.add(point)
                self.tally.advance(point.step.id, 1)
                self._pool(point)
            elif record["type"] == "void":
                for point in self.ledger.voided[-len(record["steps"]) :]:
                    self.tally.advance(point.step.id, -1)
                self._pooled, self._matrix = {}, None
                for point in self.ledger.measured:
                    self._pool(point)
            elif record["type"] == "decision" and isinstance(record["value"], dict):
                self._expect([Step.from_json(step) for step in record["value"].get("steps", ())])
            elif record["type"] == "finished":
                self.tally.close()

    def matrix(self) -> dict[str, Any] | None:
        if self._matrix is None and (points := list(self._pooled.values())):
            with suppress(LabctlError, np.linalg.LinAlgError):
                self._matrix = _estimate(self._model.rows(points), self.folder.manifest.target)
        return self._matrix

    def curves(self) -> dict[str, Any] | None:
        size = len(self.ledger.points) + len(self.ledger.decisions)
        if isinstance(self._experiment, Routine) and self._curves[0] != size:
            found = self._experiment.analyse(self._model, self.ledger, FitSettings(resamples=0))
            self._curves = size, {key: found[key] for key in ("x_label", "y_label", "curves")}
        return self._curves[1]

    def counted(self) -> dict[str, Any]:
        """Return the rates with no projectors mixed: a scan's as bars, and any other run's point by point."""
        if self._pooled:
            rates = {
                _label(point, each.pair): (each.coincidences, point.seconds)
                for point in self._pooled.values()
                for each in point.reading.outcomes
                if each.pair in point.step.outcomes
            }
            bars = _curve("Pairs", list(rates), list(rates.values())) | {"is_bars": True}
            return {"x_label": "Projector", "y_label": "Coincidences/s", "curves": [bars]}
        parts: dict[str, dict[int, tuple[float, float]]] = {}
        for number, point in list(enumerate(self.ledger.taken, 1))[-_MOST_PLOTTED:]:
            parts.setdefault(point.step.purpose, {})[number] = point.reading.coincidences, point.seconds
        curves = [_curve(name, list(counts), list(counts.values())) for name, counts in parts.items()]
        return {"x_label": "Setting, in turn", "y_label": "Coincidences/s", "curves": curves}

    def _expect(self, steps: list[Step]) -> None:
        for step in steps:
            self.tally.expect(step)

    def _pool(self, point: Point) -> None:
        if point.enters_matrix and self.folder.manifest.kind == "scan":
            key = tuple(point.step.outcomes.values())
            if key in self._pooled:
                point = replace(point, reading=self._pooled[key].reading + point.reading)
            self._pooled[key], self._matrix = point, None


def _label(point: Point, pair: str) -> str:
    label = states.in_brief(point.step.outcomes[pair]).replace("entangled", f"step {point.step.id}")
    return label if pair == "A-B" else f"{label} ({pair})"


def _curve(name: str, x: list[Any], counts: list[tuple[float, float]]) -> dict[str, Any]:
    """Each count comes with its seconds."""
    return {"name": name, "x": x, "y": [n / s for n, s in counts], "error": [n**0.5 / s for n, s in counts]}


def counts_of(point: Point) -> str:
    labels = {"A-B": point.step.label} if point.step.label else point.step.outcomes
    counts = (
        f"{labels[each.pair] if len(labels[each.pair]) <= 20 or point.step.label else each.pair}: {each.coincidences:g}"
        for each in point.reading.outcomes
        if each.pair in labels
    )
    return f"{', '.join(counts)} in {point.seconds:g} s"


def _estimate(rows: Measurements, state: str | None) -> dict[str, Any] | None:
    if rows.counts.sum() < 10:
        return None
    _, values, vectors = np.linalg.svd(rows.operators, full_matrices=False)
    if (values > 1e-4 * values[0]).sum() == 16:
        rho = fit_state(rows).rho
        fidelity = float(measures.measure(rho, states.parse(state))["fidelity"]) if state else None
        return {"rho": plain(rho), "known": plain(np.ones((4, 4)) + 1j), "parameters": 16, "fidelity": fidelity}
    # A plate's small flaw lets the rows see a further parameter faintly, and that would be all noise.
    seen = vectors[values > _CLEARLY_SEEN * values[0]]
    solution = seen.T @ seen @ linear.invert(rows).state  # its projection on what is seen
    # A parameter is measured once it lies, all but wholly, in the space that the rows span.
    has_trace = (trace(seen) ** 2).sum() / 4 > 0.99  # The identity's squared length is 4.
    still_open = TWO_PHOTONS.basis[(seen**2).sum(axis=0) < 0.98]
    known_real, known_imag = ~still_open.real.any(axis=0), ~still_open.imag.any(axis=0)
    # Until the trace is measured, the scale is a guess: on average a projector passes a quarter.
    scale = trace(solution) if has_trace else 4 * (rows.operators @ solution).mean()
    return {
        "rho": plain(to_matrix(solution / max(scale, 1e-9))),
        "known": plain(known_real + 1j * known_imag),  # in the same form as rho
        "parameters": len(seen),
        "fidelity": None,
    }
