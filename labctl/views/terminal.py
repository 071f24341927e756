"""Results, plans and comparisons as plain text."""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from labctl.records.answers import Advice, CampaignPlan, Checkup, Repeats, RunSummary, SelfCalibration, TuningSummary
from labctl.records.calibrationfile import Calibration
from labctl.records.result import Result
from labctl.sequencer.planner import Plan
from labctl.tomography.operators import basis_of
from labctl.views.formatting import WRAP, brief, duration, heading, paragraphs, remarks, table, with_error
from labctl.views.verdicts import (
    METHOD_NAMES,
    calibration_warnings,
    fact_rows,
    learning_verdict,
    learnt_rows,
    measure_rows,
    part_verdict,
    repeat_rows,
    tuning_rows,
    value_rows,
    verdict,
)

if TYPE_CHECKING:  # It brings SciPy, which a plan does not need.
    from labctl.analysis.comparison import Comparison


def result_text(result: Result) -> str:
    parts = [heading(f"{result.source}: {result.protocol}, {METHOD_NAMES[result.method]}", result.origin)]

    def measures(leading: bool) -> str:
        return table((name, value, span and f"95%: {span}") for name, value, span in measure_rows(result, leading))

    if result.rho is not None:
        cells = [[f"{z.real:+.4f}{z.imag:+.4f}i" for z in row] for row in result.rho.round(4) + 0.0]
        named = [[name, *row] for name, row in zip(basis_of(result.rho), cells, strict=True)]
        parts += [measures(leading=True), textwrap.fill(verdict(result), 110)]
        parts += [
            table([["", *basis_of(result.rho)], *named], "<" + "^" * len(named)),
            measures(leading=False),
            table(fact_rows(result)),
        ]
    if result.protocols:
        parts.append(table(protocol_rows(result.protocols), "<>>>>"))
    parts.append(remarks(result.warnings, result.notes))
    return paragraphs(*parts)


def protocol_rows(results: Sequence[Result]) -> list[list[str]]:
    rows = [["Protocol", "Condition number", "Radius", "Fidelity", "Purity"]]
    for each in results:
        values = each.condition_number, each.radius, each.fidelity, each.purity
        rows.append([each.protocol, *("" if value is None else f"{value:.4f}" for value in values)])
    return rows


def comparison_rows(comparison: "Comparison") -> tuple[list[list[str]], list[list[str]]]:
    """Return a table of the protocols, and a table of their pairs."""
    spans = [
        "Error range",
        *("{:.4f} to {:.4f}".format(*comparison.error_ranges[each.protocol]) for each in comparison.protocols),
    ]
    pairs = [["Protocols", "Trace distance", "Discs of R meet", "Discs of R/2 meet"]]
    for pair in comparison.pairs:
        meet = ("yes" if each else "no" for each in (pair.discs_intersect, pair.half_discs_intersect))
        pairs.append([f"{pair.first}, {pair.second}", f"{pair.trace_distance:.4f}", *meet])
    return [[*row, span] for row, span in zip(protocol_rows(comparison.protocols), spans, strict=True)], pairs


def comparison_text(comparison: "Comparison") -> str:
    protocols, pairs = comparison_rows(comparison)
    title = f"{comparison.source}: {METHOD_NAMES[comparison.protocols[0].method]}"
    return paragraphs(
        heading(title + (f", target {comparison.target}" if comparison.target else ""), comparison.origin),
        table(protocols, "<>>>>>"),
        table(pairs, "<>>>") if comparison.pairs else "",
        remarks(comparison.warnings, comparison.notes),
    )


def plan_text(plan: Plan) -> str:
    analysers = list(plan.steps[0].angles)
    rows = [["Step", "Projector", "Mode", *analysers, "Move s", "Dwell s", ""]]
    for step in plan.steps:
        angles = (f"{angle:.2f}" for angle in step.angles.values())
        purpose = step.protocol or "" if step.purpose == "scan" else step.purpose
        further = (
            label if len(label) <= 12 else "custom" for label in step.further.values() if label != step.projector
        )
        names = " ".join([step.projector, *dict.fromkeys(further)])
        rows.append([step.id, names, step.mode, *angles, f"{step.motion_s:.1f}", f"{step.dwell_s:g}", purpose])
    totals = [
        f"{len(plan.steps)} steps take {duration(plan.total_s)}: {duration(plan.counting_s)} counting and "
        f"{duration(plan.motion_s)} moving. Homing, if it is needed, comes on top."
    ]
    if plan.order == "shortest":
        totals.append(f"This route saves {duration(plan.saved_s)} over the listed order.")
    if plan.time_limit_s:
        totals.append(f"More steps follow until the precision is reached, for at most {duration(plan.time_limit_s)}.")
    title = f"{plan.sequence} on {plan.bench}, {plan.order} order. Angles are the plates' optical axes in degrees."
    return paragraphs(title, table(rows, "><<" + ">" * (len(analysers) + 2)), "\n".join(totals), remarks(plan.warnings))


def calibration_text(calibration: Calibration) -> str:
    parts = [heading(f"Calibration of {calibration.bench}", calibration.origin)]
    for name, part in calibration.parts.items():
        values = table((f"  {key}", value) for key, value in value_rows(calibration, name))
        parts.append(f"{name} ({part.date})\n{values}\n{WRAP.fill('  ' + part_verdict(part))}")
    if tuning := calibration.tuning:
        parts.append(f"It keeps the tuning to {tuning.target} of {tuning.date}.")
    if calibration.assumptions:
        listed = (f"- {each.assumed} To settle it: {each.check}" for each in calibration.assumptions)
        parts.append("\n".join(["Assumed, because no count can show it:", *map(WRAP.fill, listed)]))
    return paragraphs(*parts, remarks(calibration_warnings(calibration)))


def self_calibration_text(result: SelfCalibration) -> str:
    saved = f"Saved to {result.out}. Use it with --calibration {result.out}" + (
        f"\nPage: {result.page}" if result.page else ""
    )
    return paragraphs(
        heading(f"Self-calibration from the {result.model} of {len(result.states)} states", result.origin),
        textwrap.fill(learning_verdict(result), 110),
        table(learnt_rows(result), "<>>>>>>>>"),
        remarks(result.warnings, result.notes),
        saved,
    )


def advice_text(advice: Advice) -> str:
    rows = [["Protocol", "Dwell s", "Duration", "Radius", "Real error (fit)", "Real error (linear)", ""]]
    for each in advice.protocols:
        cells = [""] * 5
        if each.error is not None and each.duration_s is not None:
            errors = with_error(each.error, each.error_of_mean), f"{each.error_linear:.4f}"
            cells = [f"{each.dwell_s:.2f}", duration(each.duration_s), f"{each.radius:.4f}", *errors]
        rows.append([each.protocol, *cells, each.note])
    verdict = ""
    if possible := [each for each in advice.protocols if not each.note]:
        smallest = (min(possible, key=itemgetter(key)).protocol for key in ("radius", "error"))
        verdict = "Smallest radius: {}. Smallest real error: {}.".format(*smallest)
    return paragraphs(
        heading(f"{advice.state} on {advice.bench} in {duration(advice.budget_s)}", advice.origin),
        table(rows, "<>>>>><"),
        f"The real error is the mean trace distance to the state, over {advice.trials} scans. {verdict}",
    )


def checkup_text(checkup: Checkup, lists_ports: bool) -> str:
    parts = []
    if lists_ports:
        rows = [
            ["Port", "usb_serial", "Description"],
            *([cell or "" for cell in port.values()] for port in checkup.ports),
        ]
        parts.append(table(rows) if checkup.ports else "This PC has no serial ports.")
    if checkup.origin:
        lines = (
            [
                "ok" if each.ok else "FAIL",
                each.role,
                each.port or "",
                ": ".join(filter(None, (each.identity, each.text))),
            ]
            for each in checkup.devices
        )
        parts += [heading(f"Bench {checkup.bench}", checkup.origin), table(lines)]
    return paragraphs(*parts)


def timeline_text(plan: CampaignPlan) -> str:
    rows = [["Start", "Length", "State", "Sequence", ""]]
    for each in plan.timeline:
        named = each.state or "", each.sequence or f"({each.kind})"
        rows.append([_local(each.start), duration(each.seconds), *named, "" if each.fits else "does not fit"])
    title = f"{plan.name} on {plan.bench}"
    return paragraphs(title, table(rows, "<>"), timeline_verdict(plan), remarks(plan.warnings))


def timeline_verdict(plan: CampaignPlan) -> str:
    entries = plan.timeline
    ends = max(each.start.astimezone(UTC) + timedelta(seconds=each.seconds * each.fits) for each in entries)
    verdict = f"It ends at about {_local(ends.astimezone(entries[0].start.tzinfo))}."
    if late := sum(not each.fits for each in entries):
        verdict += f" {late} of its {len(entries)} jobs do not fit before the stop time, and would be skipped."
    elif stop := plan.stop_by:
        verdict += f" It fits before the stop time, {_local(stop)}."
    return verdict


def _local(moment: datetime) -> str:
    return f"{moment:%a %d %b %H:%M %Z}"


def runs_text(runs: Sequence[RunSummary], repeats: Sequence[Repeats], tunings: Sequence[TuningSummary]) -> str:
    rows = [["Run", "State", "Sequence", "Status", "Fidelity", ""]]
    for run in runs:
        fidelity = "" if run.fidelity is None else with_error(run.fidelity, run.fidelity_error)
        remark = run.reason or run.finding
        if run.fit_passed is False:
            remark = f"failed the fit test ({run.fit_cause or 'no cause stored'})"
        remark = "; ".join(filter(None, [remark, run.doubt, brief(run.warning, 100)]))
        rows.append([str(run.run), run.label, run.sequence, run.status, fidelity, remark])
    return paragraphs(table(rows, ">"), table(repeat_rows(repeats)), table(tuning_rows(tunings), ">>"))


def status_text(state: Mapping[str, Any]) -> str:
    def local(moment: str) -> str:
        return f"{datetime.fromisoformat(moment).astimezone():%a %d %b %H:%M:%S}"

    status = "not running, and not finished" if state["status"] == "died" else state["status"]
    lines = [
        heading(f"{state['name']}: {status}", state["origin"]),
    ]
    if state["total"]:
        lines.append(f"{state['done']} of {state['total']} {state['unit']} are over.")
    if (run := state["current"]) and state["status"] != "finished":
        points = f", {run['done']} of {run['total']} points" if run["total"] else ""
        lines.append(f"Latest: {' '.join(filter(None, (run['name'], run['state'])))}{points}.")
    if state["finishes_at"]:
        lines.append(f"Expected to finish {local(state['finishes_at'])}.")
    return paragraphs("\n".join(lines), table((local(event["at"]), event["text"]) for event in state["events"][-5:]))
