"""The present state of a run or a campaign, read from its journals. Each look costs only what was added since."""

from collections import deque
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from labctl.errors import InputError
from labctl.live.answer import answer_of
from labctl.live.run import FollowedRun, Rates, counts_of
from labctl.records.campaignfolder import ENDED, UPKEEP, CampaignFolder, Logbook
from labctl.records.headline import read_headline, read_result
from labctl.records.journal import Reader
from labctl.records.runfolder import RunFolder
from labctl.views import formatting

_MOST_LISTED = 30


class Live:
    def __init__(self, path: Path) -> None:
        self._campaign, self._rates = CampaignFolder(path), Rates()
        self._run: FollowedRun | None = None
        if not self._campaign.exists:
            if not RunFolder(path).exists:
                raise InputError(f"{path} is not the folder of a run or a campaign.")
            self._run = FollowedRun(RunFolder(path), self._rates)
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
            current["latest"] = latest and counts_of(latest)
        matrix = found.pop("matrix", None) or (run.matrix() if run else None)
        return found | {
            "caution": formatting.caution(found["origin"]),
            "current": current,
            "has_matrix": run is None or run.folder.manifest.kind == "scan",
            "matrix": matrix,
            "routine": run.curves() if run else None,
            "counted": run.counted() if run else None,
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
            **answer_of(read_result(run.folder.path) if ledger.finished else None),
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
                row["error"], row["finding"] = (result.get("errors") or {}).get("fidelity"), result.get("finding")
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
            **answer_of(self._tally() if logbook.finished else None),
            "events": [{"at": event["at"], "text": event["text"]} for event in logbook.events],
            "page": "summary.html" if (folder.path / "summary.html").exists() else None,
        }

    def _tally(self) -> dict[str, Any] | None:
        with suppress(OSError, ValueError):  # An older campaign has none.
            return read_headline(self._campaign.path)
        return None

    def _follow(self) -> None:
        if self._logbook.current:
            path = self._campaign.path / self._logbook.current
            if (self._run is None or self._run.folder.path != path) and RunFolder(path).exists:
                self._run = FollowedRun(RunFolder(path), self._rates)
        if self._run:
            self._run.refresh()
