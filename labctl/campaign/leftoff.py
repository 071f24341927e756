"""Where a campaign or a stopped run has left the axes. The journals tell this even after a power cut."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

from labctl.analysis.runs import RunModel
from labctl.bench import roles
from labctl.bench.motion import Motion
from labctl.errors import LabctlError
from labctl.records.campaignfolder import UPKEEP, CampaignFolder
from labctl.records.entries import Ledger, Step
from labctl.records.journal import Reader
from labctl.records.runfolder import RunFolder
from labctl.sequencer.planner import stored_plan
from labctl.views.formatting import listed


@dataclass(frozen=True)
class LeftOff:
    positions: dict[str, float] = field(default_factory=dict)  # the last that is known of each axis
    put_back_to: dict[str, float] = field(default_factory=dict)  # where a night that ends has put the source back
    steps: list[Step] = field(default_factory=list)  # A Stop may come at any of these, before its point is stored.
    will_set_again: set[str] = field(default_factory=set)  # the axes that a stopped run moves when it goes on

    def explains(self, role: str, reading: float, motion: Motion, was_set_by_user: bool) -> bool:
        """Tell whether an axis stands as it was left. Each of two readings may be out by the tolerance."""
        places = [self.positions, self.put_back_to]
        if not was_set_by_user:  # Otherwise it is at one of the steps only by chance.
            places += [step.positions for step in self.steps]
        return any(abs(reading - place[role]) <= 2 * motion.tolerance for place in places if role in place)


def where_left(folder: CampaignFolder) -> LeftOff:
    """Go by the run or the upkeep that had the bench last."""
    for run, status in status_changes(folder):
        with suppress(LabctlError):  # A job may have ended before it had a folder.
            return _left_in_night(run) if status == "started" else _left_by_ended(run, status)
    return LeftOff()


def status_changes(folder: CampaignFolder) -> list[tuple[RunFolder, str]]:
    """Return each change in the status of a night's runs and upkeep, the latest first."""
    records = [each for each in Reader(folder.journal).new() if "folder" in each]
    return [(RunFolder(folder.path / each["folder"]), each["status"]) for each in reversed(records)]


def left_by_stopped(run: RunFolder) -> LeftOff:
    ledger = run.ledger()
    positions = RunModel(run).known_at_start() | _changes_in(ledger)
    if is_maximising(run):
        return LeftOff(positions)
    return LeftOff(positions, steps=_steps_of(run, ledger), will_set_again=own_axes(run))


def is_maximising(run: RunFolder) -> bool:
    """Tell whether a run is a tuning that climbs. If someone aligns its axes, it gives up and leaves them so."""
    return bool(run.manifest.options.get("maximise"))


def own_axes(run: RunFolder) -> set[str]:
    """Return what a run moves, apart from the analysers."""
    return (stored_plan(run).axes | run.ledger().moved) - set(roles.PROJECTING)


def axes_to_put_back(run: RunFolder) -> set[str]:
    """Return what a night gives back after a job. Upkeep that has finished has tidied up after itself."""
    return own_axes(run) if is_unfinished_upkeep(run) else run.ledger().moved


def is_unfinished_upkeep(run: RunFolder) -> bool:
    """A check, a calibration and a tuning all turn the source to states of their own."""
    return run.exists and run.manifest.kind in UPKEEP and not run.ledger().finished


def source_before(run: RunFolder) -> dict[str, float]:
    """Return where the source stood before some upkeep that was cut short. After any other run, return nothing."""
    with suppress(LabctlError, OSError):  # It is called as a run fails, perhaps for its disk.
        if is_unfinished_upkeep(run):
            at_start = RunModel(run).known_at_start()
            used = own_axes(run).intersection(run.bench_file.bench.preparers, at_start)
            return {role: at_start[role] for role in sorted(used)}
    return {}


def about_source_left(run: RunFolder) -> str:
    """Return a warning if some upkeep that was cut short may have left the source in a state of its own."""
    if not (before := source_before(run)):
        return ""
    was = listed([f"{role} at {run.bench_file.bench.motions[role].show(x)}" for role, x in before.items()])
    return f"The source may still be as the {UPKEEP[run.manifest.kind]} was using it. Before that, it had {was}."


def _left_in_night(run: RunFolder) -> LeftOff:
    """A night that is ended in the middle of some upkeep puts the source back, which no journal records."""
    axes = own_axes(run) if is_unfinished_upkeep(run) else set()
    put_back_to = {role: x for role, x in RunModel(run).known_at_start().items() if role in axes}
    return replace(left_by_stopped(run), put_back_to=put_back_to)


def _left_by_ended(run: RunFolder, status: str) -> LeftOff:
    ledger, at_start = run.ledger(), RunModel(run).known_at_start()
    positions = at_start | _changes_in(ledger)
    if (run.manifest.kind, status) != ("tune", "done"):  # After anything else, `Access.put_back` is called.
        axes = axes_to_put_back(run)
        positions |= {role: x for role, x in at_start.items() if role in axes}
    return LeftOff(positions)


def _changes_in(ledger: Ledger) -> dict[str, float]:
    """Return the last that a run's journal says of each axis."""
    found = {role: x for role, x in ledger.positions.items() if x is not None}
    for point in ledger.taken:
        found |= point.step.positions
    return found | ledger.left_at


def _steps_of(run: RunFolder, ledger: Ledger) -> list[Step]:
    """Return those of the plan, and those that a run such as a tuning has chosen and journalled on the way."""
    chosen = [each.get("steps", ()) for each in ledger.decisions.values() if isinstance(each, dict)]
    return stored_plan(run).steps + [Step.from_json(step) for steps in chosen for step in steps]
