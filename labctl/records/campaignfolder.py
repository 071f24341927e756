"""A campaign's own folder: its queue, fixed at launch, and the journal of what became of each job."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

from labctl.bench.rigs import Simulated
from labctl.errors import InputError
from labctl.files.durable import patiently, read_json, storing, write_file, write_json
from labctl.records.folder import Folder
from labctl.records.headline import read_result
from labctl.records.journal import Reader, Record
from labctl.records.runfolder import RunFolder, options_of_version_1
from labctl.records.vouching import Vouching

FORMAT, VERSION = "labctl-campaign", 2
ENDED = ("done", "failed", "skipped")
# What is done between the runs: each kind of experiment, and what one is called. A check comes first, since a
# calibration would hide what it is to find, and a tuning last, since it needs the calibration.
UPKEEP = {"check": "check", "calibration": "calibration", "tune": "tuning"}


@dataclass(frozen=True, kw_only=True)
class Job:
    kind: str  # of experiment
    options: dict[str, Any]  # A sequence among them is its copy in the campaign's folder.
    state: str | None  # this and the next as they are shown
    sequence: str
    expected_s: float  # with a precision, the time limit
    least_s: float
    longest_step_s: float
    determines: bool  # whether its projectors can give a state
    target: str | None = None
    notes: Sequence[str] = ()


def _job_of_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    routine, sequence, dwell_s = stored.pop("routine", None) or {}, stored.pop("file"), stored.pop("dwell_s")
    options = options_of_version_1(
        routine | {"sequence": sequence or None, "state": stored["state"], "dwell_s": dwell_s}
    )
    return stored | {"kind": routine.get("routine", "scan"), "options": options, "target": stored["state"]}


@dataclass(frozen=True)
class Round:
    start: datetime
    stop: datetime | None

    def holds(self, begins: datetime, seconds: float) -> bool:
        return self.stop is None or begins + timedelta(seconds=seconds) <= self.stop


@dataclass(frozen=True, kw_only=True)
class Queue:
    """Every round takes all the jobs. Runs are numbered from 0 through the rounds."""

    name: str
    software: str
    created_at: str
    origin: str
    bench: str
    bench_path: str
    essentials: dict[str, Any]
    identities: dict[str, str]
    rehearsal: Simulated | None
    settings: dict[str, Any]
    jobs: list[Job]
    rounds: list[Round]
    calibration_file: str | None = None  # the lab's own, beside which the checks leave their verdicts

    def __len__(self) -> int:
        return len(self.jobs) * len(self.rounds)

    def job(self, number: int) -> Job:
        return self.jobs[number % len(self.jobs)]

    def round(self, number: int) -> Round:
        return self.rounds[number // len(self.jobs)]


class Logbook:
    """A campaign as its journal tells it. ``keep`` limits how many events are held."""

    def __init__(self, records: Iterable[Record] = (), keep: int | None = None) -> None:
        self.runs: dict[int, Record] = {}
        self.upkeep: dict[str, dict[int, Record]] = {kind: {} for kind in UPKEEP}
        self.vouching = Vouching()
        self.events: deque[Record] = deque(maxlen=keep)
        self.waited_s: dict[str, float] = defaultdict(float)
        self.current: str | None = None  # the folder that was last begun
        self.doing = "starting"
        self.last_at: str | None = None
        self.finished = False
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        self.last_at = record["at"]
        match record["type"]:
            case "run" | "calibration" | "check" | "tune" as kind:
                (self.runs if kind == "run" else self.upkeep[kind])[record["number"]] = record
                self.vouching.add(record)
                if record["status"] == "started":
                    self.current, self.doing = record["folder"], "running"
            case "news":
                self.vouching.add(record)
            case "event":
                self.events.append(record)
                self.doing = record["doing"] or self.doing
            case "waited":
                self.waited_s[record["kind"]] += record["seconds"]
            case "finished":
                self.finished = True

    def status(self, number: int) -> str:
        return str(self.runs[number]["status"]) if number in self.runs else "pending"

    def finishes_at(self, queue: Queue, now: datetime, current_left_s: float | None) -> datetime:
        """Estimate the end, leaving out calibrations and checks that have not begun."""
        for number in range(len(queue)):
            if (status := self.status(number)) not in ENDED:
                job, window = queue.job(number), queue.round(number)
                left_s = job.expected_s if status == "pending" or current_left_s is None else current_left_s
                if window.holds(begins := max(now, window.start), left_s):
                    now = begins + timedelta(seconds=left_s)
        return now


class CampaignFolder(Folder):
    kind = "campaign"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.journal, self._control = path / "events.jsonl", path / "control"

    @cached_property
    def queue(self) -> Queue:
        if not self.exists:
            raise InputError(f"{self.path} is not a campaign's folder: it has no campaign.json.")
        stored = read_json(self._manifest_path, FORMAT, VERSION)
        try:
            stored["rehearsal"] = stored["rehearsal"] and Simulated(**stored["rehearsal"])
            jobs = stored["jobs"] if stored["version"] > 1 else map(_job_of_version_1, stored["jobs"])
            stored["jobs"] = [Job(**job) for job in jobs]
            times = ([each and datetime.fromisoformat(each) for each in pair] for pair in stored["rounds"])
            stored["rounds"] = [Round(*pair) for pair in times]
            return Queue(**{each.name: stored[each.name] for each in fields(Queue) if each.name in stored})
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{self._manifest_path} is damaged.") from None

    def logbook(self) -> Logbook:
        return Logbook(Reader(self.journal).new())

    def run(self, number: int) -> RunFolder:
        return RunFolder(self.path / "runs" / f"{number + 1:04d}")

    def upkeep(self, kind: str, number: int) -> RunFolder:
        return RunFolder(self.path / f"{UPKEEP[kind]}s" / f"{number + 1:04d}")

    def result(self, number: int) -> dict[str, Any] | None:
        return read_result(self.run(number).path)

    @property
    def request(self) -> str:
        """What another terminal has asked for: ``pause``, ``stop`` or nothing."""
        with suppress(OSError):
            return self._control.read_text(encoding="utf-8", errors="replace").strip()
        return ""

    def ask(self, request: str) -> None:
        if request:
            write_file(self._control, request + "\n")
        else:
            with storing(self._control):
                patiently(lambda: self._control.unlink(missing_ok=True))

    def check_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. A campaign needs a folder of its own.")
        names = ["runs", "calibrations", "checks", "tunings", "events.jsonl", "run.json"]
        if not self._was_cut_short:
            names += ["campaign.yaml", "bench.yaml", "calibration.yaml", "sequences", "drivers"]
            names += ["summary.html", "summary.csv"]
        if taken := [name for name in names if (self.path / name).exists()]:
            raise InputError(f"{self.path} already has {taken[0]}. A campaign needs a folder of its own.")

    def create(self, queue: Queue, files: Mapping[str, str]) -> None:
        with self._filling():
            for name, text in files.items():
                write_file(self.path / name, text)
            rounds = [[each.start.isoformat(), each.stop and each.stop.isoformat()] for each in queue.rounds]
            write_json(self._manifest_path, {"format": FORMAT, "version": VERSION, **asdict(queue), "rounds": rounds})
