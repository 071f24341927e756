"""What a campaign leaves for the morning: each run's result and report, and one summary."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.comparison import Comparison
from labctl.analysis.estimate import notable_warnings
from labctl.errors import InputError
from labctl.experiments.finishing import cast_doubt, write_missing
from labctl.files.durable import write_output
from labctl.records.answers import Repeats, RunSummary, TuningSummary
from labctl.records.campaignfolder import UPKEEP, CampaignFolder, Logbook
from labctl.records.dataset import IN_FRAME
from labctl.records.headline import write_headline
from labctl.records.runfolder import RunFolder
from labctl.tomography.measures import LEADING, MEASURES
from labctl.tomography.operators import Array
from labctl.tomography.uncertainty import SIGNIFICANCE
from labctl.workflows.reconstruction import compare

_MOST_COMPARED = 100
_LONGEST_TAIL = 9  # the kurtosis of an exponential tail. One wild run must not excuse itself.


def write_up(folder: CampaignFolder, report: bool, again: bool) -> None:
    """Complete the folder. ``again`` replaces a summary that is already there."""
    logbook = folder.logbook()
    for record in (each for records in (*logbook.upkeep.values(), logbook.runs) for each in records.values()):
        wanted = record["status"] == "done" or (record["status"] == "failed" and record["type"] in UPKEEP)
        if wanted and (run := RunFolder(folder.path / record["folder"])).exists:
            write_missing(run.path, report)
    if again:
        mark_runs(folder, report, is_over=True)
    if again or not (folder.path / "summary.html").exists():
        write_summary(folder)


def mark_runs(folder: CampaignFolder, report: bool, is_over: bool) -> None:
    """Put each doubt into its run's own result, unless a check may yet end it when the campaign goes on."""
    vouching, queue = folder.logbook().vouching, folder.queue
    has_checks = queue.settings.get("check") or any(job.kind == "check" for job in queue.jobs)
    undecided = vouching.awaiting_verdict if has_checks and not is_over else set()
    for number, doubt in vouching.doubts.items():
        if number not in undecided and (run := folder.run(number)).exists:
            cast_doubt(run, doubt, report)


def write_summary(folder: CampaignFolder) -> None:
    from labctl.views import campaign as pages  # matplotlib is slow to import

    logbook = folder.logbook()
    runs = outcomes(folder, logbook)
    comparisons: list[Comparison] = []
    for run in (
        [run for run in runs if run.status == "done"][:_MOST_COMPARED] if folder.queue.settings["compare"] else ()
    ):
        with suppress(InputError):
            comparisons.append(compare(folder.run(run.run - 1).path))
    write_output(folder.path / "summary.csv", pages.summary_table(runs, folder.queue.origin))
    write_headline(folder.path, {"finding": f"{tally(runs, logbook)}.", "passed": pages.went_well(runs, logbook)})
    pages.write_page(folder, logbook, runs, repeats(runs), tunings(logbook), comparisons, tally(runs, logbook))


def outcomes(folder: CampaignFolder, logbook: Logbook) -> list[RunSummary]:
    """List every run of the queue with its status and, if it has one, the gist of its result."""
    found = []
    for number in range(len(folder.queue)):
        job, record, run = folder.queue.job(number), logbook.runs.get(number, {}), folder.run(number)
        status, reason = logbook.status(number), record.get("reason", "")
        result = (folder.result(number) if status == "done" else None) or {}
        if status == "done" and job.determines and not result.get("rho") and (result or logbook.finished):
            status, reason = "failed", " ".join(result.get("warnings", ["Its counts could not be analysed."]))
        errors, fit = result.get("errors") or {}, result.get("fit") or {}
        doubt = logbook.vouching.doubts.get(number, "")
        is_marked = reason or doubt or fit.get("passed") is False
        found.append(
            RunSummary(
                run=number + 1,
                state=job.state,
                target=job.target,
                sequence=job.sequence,
                status=status,
                folder=str(run.path) if run.exists else None,
                ended_at=record.get("at"),
                **{
                    key: value
                    for name in MEASURES
                    for key, value in ((name, result.get(name)), (f"{name}_error", errors.get(name)))
                },
                fit_p_value=fit.get("p_value"),
                fit_passed=fit.get("passed"),
                fit_cause=fit.get("cause"),
                rate_hz=result.get("rate_hz"),
                retaken=record.get("retaken", 0),
                reason=reason,
                finding=result.get("finding", ""),
                doubt=doubt,
                in_frame=IN_FRAME in result.get("notes", ()),
                warning="" if is_marked else " ".join(notable_warnings(result)),
            )
        )
    return found


def tunings(logbook: Logbook) -> list[TuningSummary]:
    return [
        TuningSummary(
            tuning=number + 1,
            before_run=each["before"] + 1,
            status=each["status"],
            ended_at=each["at"],
            fidelity_before=each.get("fidelity_before"),
            fidelity_before_error=each.get("fidelity_before_error"),
            fidelity=each.get("fidelity"),
            fidelity_error=each.get("fidelity_error"),
            finding=each.get("finding") or each.get("reason", ""),
        )
        for number, each in logbook.upkeep["tune"].items()
    ]


def repeats(runs: Sequence[RunSummary]) -> list[Repeats]:
    """Compare the scatter of each repeated state's results with the errors that they quote, unless it is in doubt."""
    groups: dict[tuple[str | None, str | None, str], list[RunSummary]] = defaultdict(list)
    for run in runs:
        if not run.doubt:
            groups[run.state, run.target, run.sequence].append(run)
    found = []
    for (state, target, sequence), group in groups.items():
        for name in LEADING:
            pairs = [(run[name], run[f"{name}_error"]) for run in group if run[f"{name}_error"] is not None]
            if len(pairs) < 2:
                continue
            values, errors = np.array(pairs).T
            scatter, quoted = float(values.std(ddof=1)), float(np.sqrt(np.mean(errors**2)))
            chance = _chance_of_scatter(values, quoted)
            # Runs that scatter clearly less than they quote share the rest of that error, as from a calibration.
            shared = math.sqrt(max(quoted**2 - scatter**2, 0)) if 1 - chance < SIGNIFICANCE else 0.0
            own = scatter if shared else max(scatter, quoted)
            found.append(
                Repeats(
                    state=state,
                    target=target,
                    sequence=sequence,
                    measure=name,
                    runs=len(values),
                    mean=float(values.mean()),
                    error_of_mean=math.hypot(own / math.sqrt(len(values)), shared),
                    scatter=scatter,
                    quoted_error=quoted,
                    consistent=chance >= SIGNIFICANCE / len(LEADING),
                    shared_error=shared,
                )
            )
    return found


def _chance_of_scatter(values: Array, error: float) -> float:
    """Return the chance that values with this error scatter so much.

    Near a pure state they have a long tail. With the kurtosis κ, which is 3 for normal values, the variance of n values
    is like a χ² of 2 (n − 1) / (κ − 1) degrees of freedom.
    """
    squares = (values - values.mean()) ** 2
    kurtosis = np.clip(np.mean(squares**2) / max(squares.mean() ** 2, 1e-300), 3, _LONGEST_TAIL)
    dof = 2 * (len(values) - 1) / (kurtosis - 1)
    return float(chdtrc(dof, dof * values.var(ddof=1) / max(error, 1e-12) ** 2))


def tally(runs: Sequence[RunSummary], logbook: Logbook) -> str:
    counts = Counter(run.status for run in runs)
    others = [f"{counts[status]} {status}" for status in ("failed", "skipped") if counts[status]]
    if misfits := sum(run.fit_passed is False for run in runs):
        others.append(f"{misfits} did not pass the fit test")
    if disturbed := sum(run.status == "done" and bool(run.reason) for run in runs):
        others.append(f"{disturbed} disturbed")
    if doubted := sum(bool(run.doubt) for run in runs):
        others.append(f"{doubted} in doubt after a check")
    if warned := sum(bool(run.warning) for run in runs):
        others.append(f"{warned} with a warning")
    for kind, records in logbook.upkeep.items():
        made_up_for = {each["before"] for each in records.values() if "again" in each and each["status"] == "done"}
        if missed := sum(
            each["status"] != "done" and each.get("before") not in made_up_for for each in records.values()
        ):
            others.append(f"{missed} of {len(records)} {UPKEEP[kind]}s not done")
    return ", ".join([f"{counts['done']} of {len(runs)} runs done", *others])
