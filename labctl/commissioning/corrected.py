"""A copy of the bench file with the faults mended, and its comments kept."""

from collections.abc import Sequence

from ruamel.yaml.comments import CommentedMap

from labctl.bench import roles
from labctl.bench.editing import EditedBench
from labctl.commissioning.findings import Finding
from labctl.files.yamlfile import Section

_OF_THE_MOTOR = set(roles.Mount.model_fields)


def corrected(file: Section, findings: Sequence[Finding]) -> str | None:
    """Return None if no fault can be mended in the file."""
    if not (mendable := [each for each in findings if each.exchange or each.edits]):
        return None
    edited, title = EditedBench(file), "# labctl commission has mended these faults in this file."
    if not edited.has_comments:
        title += " It could not keep your comments, so copy those over."
    for finding in mendable:  # in their order, since each names the parts as the ones before it leave them
        if finding.exchange:
            _exchange_motors(edited.data, *finding.exchange)
        for key, value in finding.edits.items():
            edited.set(key, value)
        if finding.is_guess:
            guess = f"This bench file holds a guess. Check it, and then delete this note: {finding.text}"
            _add_note(edited.data, guess)
    said = "".join(f"# - {each.text}\n" for each in mendable)
    lines = edited.text().splitlines(keepends=True)
    after_title = next(n for n, line in enumerate(lines) if not line.startswith("#"))
    lines.insert(after_title, f"{title}\n{said}")
    return "".join(lines)


def _add_note(data: CommentedMap, text: str) -> None:
    """Every run records a bench file's notes, so the doubt stays in sight."""
    notes = data.get("notes") or []
    if isinstance(notes, dict):
        number = 1
        while f"guess {number}" in notes:
            number += 1
        notes[f"guess {number}"] = text
    else:
        data["notes"] = [*([notes] if isinstance(notes, str) else notes), text]


def _exchange_motors(data: CommentedMap, first: str, second: str) -> None:
    """What describes the optic, such as its zero, stays with the role."""
    devices = data["devices"]
    optical = {key for role in (first, second) for key in roles.ROLES[role].model_fields} - _OF_THE_MOTOR
    motors = {role: {key: x for key, x in devices[role].items() if key not in optical} for role in (first, second)}
    for role, other in ((first, second), (second, first)):
        for key in motors[role].keys() - motors[other].keys():
            del devices[role][key]
        for key, value in motors[other].items():
            devices[role][key] = value
    for flaw in ((data.get("simulation") or {}).get("flaws") or {}).values():  # A rehearsal's cables follow.
        if "moved_by" in flaw:
            flaw["moved_by"] = {first: second, second: first}.get(flaw["moved_by"], flaw["moved_by"])
