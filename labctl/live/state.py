"""The present state of a run or a campaign, read from its journals. Each look costs only what was added since."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.estimate import FitSettings
from labctl.analysis.runs import RunModel
from labctl.analysis.statefit import fit_state
from labctl.errors import InputError, LabctlError
from labctl.experiments.registry import experiment_of
from labctl.experiments.routine import Routine
from labctl.records.campaignfolder import ENDED, UPKEEP, CampaignFolder, Logbook
from labctl.records.entries import Ledger, Point, Step
from labctl.records.headline import read_result
from labctl.records.journal import Reader
from labctl.records.keyed import plain
from labctl.records.runfolder import RunFolder
from labctl.sequencer.planner import stored_plan
from labctl.sequencer.tally import Tally
from labctl.tomography import linear, measures, states
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import TWO_PHOTONS, to_matrix, trace
from labctl.views import formatting

_MOST_LISTED = 30
_MOST_PLOTTED = 1000


class _Rates:
    """Count rates against time. When there are too many, every other one goes."""

    def __init__(self) -> None:
        self.kept: list[tuple[float, float]] = []
        self._seen, self._every = 0, 1

    def add(self, point: Point) -> None:
        if self._seen % self._every == 0:
            self.kept.append((round(point.middle_s, 1), round(point.rate_hz, 1)))
        self._seen += 1
        if len(self.kept) > _MOST_PLOTTED:
            self.kept, self._every = self.kept[::2], 2 * self._every


class _Run:
    def __init__(self, folder: RunFolder, rates: _Rates) -> None:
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

    def _expect(self, steps: list[Step]) -> None:
        for step in steps:
            self.tally.expect(step)

    def _pool(self, point: Point) -> None:
        if point.enters_matrix and self.folder.manifest.kind == "scan":
            key = tuple(point.step.outcomes.values())
            if key in self._pooled:
                point = replace(point, reading=self._pooled[key].reading + point.reading)
            self._pooled[key], self._matrix = point, None


def _counts_of(point: Point) -> str:
    labels = {"A-B": point.step.label} if point.step.label else point.step.outcomes
    counts = (
        f"{labels[each.pair] if len(labels[each.pair]) <= 20 or point.step.label else each.pair}: {each.coincidences:g}"
        for each in point.reading.outcomes
        if each.pair in labels
    )
    return f"{', '.join(counts)} in {point.seconds:g} s"


def _remarks(result: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a result's finding and its warnings, each with whether it is bad news."""
    has_failed = result.get("passed") is False and not result.get("updated")
    finding = [{"text": result["finding"], "is_bad": has_failed}] if "finding" in result else []
    return finding + [{"text": text, "is_bad": True} for text in result.get("warnings", ())]


def _estimate(rows: Measurements, state: str | None) -> dict[str, Any] | None:
    if rows.counts.sum() < 10:
        return None
    _, values, vectors = np.linalg.svd(rows.operators, full_matrices=False)
    seen = vectors[values > 1e-4 * values[0]]
    if len(seen) == 16:
        rho = fit_state(rows).rho
        fidelity = float(measures.measure(rho, states.parse(state))["fidelity"]) if state else None
        return {"rho": plain(rho), "known": plain(np.ones((4, 4)) + 1j), "parameters": 16, "fidelity": fidelity}
    solution = linear.invert(rows).state
    # Until the trace is measured, the scale is a guess: on average a projector passes a quarter.
    scale = trace(solution) if (trace(seen) ** 2).sum() > 3.96 else 4 * (rows.operators @ solution).mean()
    is_open = (seen**2).sum(axis=0) < 0.98
    known = (np.abs(TWO_PHOTONS.basis[is_open].real).sum(axis=0) == 0) + 1j * (
        np.abs(TWO_PHOTONS.basis[is_open].imag).sum(axis=0) == 0
    )
    return {
        "rho": plain(to_matrix(solution / max(scale, 1e-9))),
        "known": plain(known),
        "parameters": len(seen),
        "fidelity": None,
    }


class Live:
    def __init__(self, path: Path) -> None:
        self._campaign, self._rates = CampaignFolder(path), _Rates()
        self._run: _Run | None = None
        if not self._campaign.exists:
            if not RunFolder(path).exists:
                raise InputError(f"{path} is not the folder of a run or a campaign.")
            self._run = _Run(RunFolder(path), self._rates)
        self._is_campaign = self._campaign.exists
        self._logbook, self._reader = Logbook(keep=_MOST_LISTED), Reader(self._campaign.journal)
        self._ended: deque[dict[str, Any]] = deque(maxlen=_MOST_LISTED)
        self._ended_count = 0

    def state(self) -> dict[str, Any]:
        # The lock is looked at first, or an end between the two looks would pass for a death.
        is_alive = self._campaign.is_active if self._is_campaign else bool(self._run and self._run.folder.is_active)
        found = self._campaign_state() if self._is_campaign else self._run_state()
        if found["status"] != "finished" and not is_alive:
            found |= {"status": "stopped" if found["status"] == "stopped" else "died", "finishes_at": None}
        current: dict[str, Any] | None = None
        run = self._run
        if run:
            latest = run.latest
            current = {
                "name": run.folder.manifest.name,
                "state": run.folder.manifest.state or run.folder.manifest.target,
                "done": run.tally.done,
                "total": run.tally.total,
            }
            current["latest"] = latest and _counts_of(latest)
        matrix = run.matrix() if run else None
        return found | {
            "caution": formatting.caution(found["origin"]),
            "current": current,
            "has_matrix": run is None or run.folder.manifest.kind not in (*UPKEEP, "commission"),
            "matrix": matrix,
            "routine": run.curves() if run else None,
            "rates": self._rates.kept,
        }

    def _run_state(self) -> dict[str, Any]:
        assert self._run
        run, manifest, ledger = self._run, self._run.folder.manifest, self._run.ledger
        run.refresh()
        last_at = ledger.last_at or manifest.created_at
        ends = datetime.fromisoformat(last_at) + timedelta(seconds=run.tally.left_s)
        return {
            "name": f"{manifest.name} on {manifest.bench}",
            "origin": manifest.origin,
            "status": "finished" if ledger.finished else "running",
            "done": run.tally.done,
            "total": run.tally.total,
            "unit": "points",
            "last_at": last_at,
            "finishes_at": None if ledger.finished or not run.tally.total else ends.isoformat(),
            "runs": [],
            "remarks": _remarks(read_result(run.folder.path) or {}) if ledger.finished else [],
            "events": [{"at": event["at"], "text": event["text"]} for event in ledger.events[-_MOST_LISTED:]],
            "page": "report.html" if (run.folder.path / "report.html").exists() else None,
        }

    def _campaign_state(self) -> dict[str, Any]:
        folder, logbook, queue = self._campaign, self._logbook, self._campaign.queue
        for record in self._reader.new():
            self._follow()
            logbook.add(record)
            if record["type"] == "run" and record["status"] in ENDED:
                job, self._ended_count = queue.job(record["number"]), self._ended_count + 1
                self._ended.append(
                    {
                        "number": record["number"],
                        "state": job.state,
                        "sequence": job.sequence,
                        "status": record["status"],
                    }
                )
        self._follow()
        for row in self._ended:
            if row["status"] == "done" and not row.get("report") and (result := folder.result(row["number"])):
                report = folder.run(row["number"]).path / "report.html"
                row |= {"fidelity": result.get("fidelity"), "passed": (result.get("fit") or {}).get("passed")}
                row["report"] = report.exists() and report.relative_to(folder.path).as_posix()
        run = self._run
        now = max(
            datetime.fromisoformat(each)
            for each in (queue.created_at, logbook.last_at, run and run.ledger.last_at)
            if each
        )
        left_s = run.tally.left_s if run and run.folder.manifest.kind not in UPKEEP else None
        return {
            "name": f"{queue.name} on {queue.bench}",
            "origin": queue.origin,
            "status": "finished" if logbook.finished else logbook.doing,
            "done": self._ended_count,
            "total": len(queue),
            "unit": "runs",
            "last_at": now.isoformat(),
            "finishes_at": None if logbook.finished else logbook.finishes_at(queue, now, left_s).isoformat(),
            "runs": [row | {"doubt": logbook.vouching.doubts.get(row["number"], "")} for row in self._ended],
            "remarks": [],
            "events": [{"at": event["at"], "text": event["text"]} for event in logbook.events],
            "page": "summary.html" if (folder.path / "summary.html").exists() else None,
        }

    def _follow(self) -> None:
        if self._logbook.current:
            path = self._campaign.path / self._logbook.current
            if (self._run is None or self._run.folder.path != path) and RunFolder(path).exists:
                self._run = _Run(RunFolder(path), self._rates)
        if self._run:
            self._run.refresh()
