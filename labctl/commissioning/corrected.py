"""A copy of the bench file with the faults mended, and its comments kept."""

from collections.abc import Sequence
from copy import deepcopy
from io import StringIO
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.error import YAMLError
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from labctl.bench import roles
from labctl.commissioning.findings import Finding
from labctl.files.yamlfile import Quoted, Section

_OF_THE_MOTOR = set(roles.Mount.model_fields)


class _AllText(VersionedResolver):
    """Leaves scalars as they are written, as labctl's own reader does. The serial number 12E45678 is no number."""

    @property
    def versioned_resolver(self) -> dict[str, list[Any]]:
        usual = super().versioned_resolver
        return {
            first: [each for each in rules if each[0].endswith(("merge", "null"))] for first, rules in usual.items()
        }


def corrected(file: Section, findings: Sequence[Finding]) -> str | None:
    """Return None if no fault can be mended in the file."""
    if not (mendable := [each for each in findings if each.exchange or each.edits]):
        return None
    yaml = YAML()
    yaml.Resolver, yaml.preserve_quotes, yaml.width = _AllText, True, 10**6  # A folded line may gain a space.
    title = "# labctl commission has mended these faults in this file."
    try:
        data = yaml.load(file.text.replace("\xa0", " "))
    except YAMLError:  # It is stricter than labctl's reader, about tabs for one.
        data = _as_written(file.data, on_one_line=False)
        title += " It could not keep your comments, so copy those over."
    devices = data["devices"]
    if any(keys.yaml_anchor() or keys.merge for keys in devices.values()):  # An edit of one would reach the others.
        for role, keys in list(devices.items()):
            devices[role] = _as_written({key: deepcopy(keys[key]) for key in keys})
    for finding in mendable:  # in their order, since each names the parts as the ones before it leave them
        if finding.exchange:
            _exchange_motors(data, *finding.exchange)
        for key, value in finding.edits.items():
            section, name = key.split(".")
            if section == "optics" and not data.get(section):
                data[section] = {}
            (data if section == "optics" else devices)[section][name] = _as_written(value)
        if finding.is_guess:
            _add_note(data, f"This bench file holds a guess. Check it, and then delete this note: {finding.text}")
    yaml.dump(data, written := StringIO())
    said = "".join(f"# - {each.text}\n" for each in mendable)
    lines = written.getvalue().splitlines(keepends=True)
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


def _as_written(value: Any, on_one_line: bool = True) -> Any:
    """Return a value with its numbers as text."""
    if isinstance(value, Quoted):
        return DoubleQuotedScalarString(value)
    if not isinstance(value, dict | list):
        return str(value) if isinstance(value, int | float) else value
    if isinstance(value, dict):
        whole: Any = CommentedMap({key: _as_written(each, on_one_line) for key, each in value.items()})
    else:
        whole = CommentedSeq(_as_written(each, on_one_line) for each in value)
    if on_one_line:
        whole.fa.set_flow_style()
    return whole
