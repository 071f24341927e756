"""A copy of the bench file with the faults mended, and its comments kept."""

from collections.abc import Sequence
from copy import deepcopy
from io import StringIO
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from labctl.bench import roles
from labctl.commissioning.findings import Finding

_OF_THE_MOTOR = set(roles.Mount.model_fields)


def corrected(text: str, findings: Sequence[Finding]) -> str | None:
    """Return None if no fault can be mended in the file."""
    if not (mendable := [each for each in findings if each.exchange or each.edits]):
        return None
    yaml = YAML()
    yaml.preserve_quotes, yaml.width = True, 200
    data = yaml.load(text.replace("\xa0", " "))
    devices = data["devices"]
    if any(keys.yaml_anchor() or keys.merge for keys in devices.values()):  # An edit of one would reach the others.
        for role, keys in list(devices.items()):
            devices[role] = _on_one_line({key: deepcopy(keys[key]) for key in keys})
    # A plate's own faults are named by the plate, so its motor must be in place first.
    for first, second in (each.exchange for each in mendable if each.exchange):
        _exchange_motors(devices, first, second)
        for flaw in ((data.get("simulation") or {}).get("flaws") or {}).values():  # A rehearsal's cables follow.
            if "moved_by" in flaw:
                flaw["moved_by"] = {first: second, second: first}.get(flaw["moved_by"], flaw["moved_by"])
    for key, value in (edit for each in mendable for edit in each.edits.items()):
        section, name = key.split(".")
        if section == "optics" and not data.get(section):
            data[section] = {}
        (data if section == "optics" else devices)[section][name] = _on_one_line(value)
    yaml.dump(data, written := StringIO())
    said = "".join(f"# - {each.text}\n" for each in mendable)
    return f"# labctl commission has mended these faults in this file.\n{said}{written.getvalue()}"


def _exchange_motors(devices: CommentedMap, first: str, second: str) -> None:
    """What describes the optic, such as its zero, stays with the role."""
    optical = {key for role in (first, second) for key in roles.ROLES[role].model_fields} - _OF_THE_MOTOR
    motors = {role: {key: x for key, x in devices[role].items() if key not in optical} for role in (first, second)}
    for role, other in ((first, second), (second, first)):
        for key in motors[role].keys() - motors[other].keys():
            del devices[role][key]
        for key, value in motors[other].items():
            devices[role][key] = value


def _on_one_line(value: Any) -> Any:
    if isinstance(value, dict | list):
        value = CommentedMap(value) if isinstance(value, dict) else CommentedSeq(value)
        value.fa.set_flow_style()
    return value
