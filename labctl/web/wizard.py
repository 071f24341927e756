"""Making a first bench file, out of the instruments of the bundled ones."""

from functools import cache
from typing import Any

from labctl.bench import roles
from labctl.bench.editing import EditedBench
from labctl.errors import InputError, choose
from labctl.files.text import bundled
from labctl.files.yamlfile import Section, read_yaml
from labctl.web.request import Request

_TITLES = {
    "qwp_a": "Quarter-wave plate, arm A",
    "hwp_a": "Half-wave plate, arm A",
    "qwp_b": "Quarter-wave plate, arm B",
    "hwp_b": "Half-wave plate, arm B",
    "counter": "Coincidence counter",
    "splitter": "Beam splitter's carrier",
    "output_plate": "Output half-wave plate",
    "delay": "Delay stage",
    "pump": "Pump's half-wave plate",
    "compensator": "Phase compensator",
}


@cache
def _examples() -> dict[str, Section]:
    files = {name: read_yaml(path) for name, path in bundled("labctl.config").items()}
    return {name: file for name, file in files.items() if file.data["devices"]["counter"]["driver"] != "twin-counter"}


def _keys(example: str, role: str) -> dict[str, Any] | None:
    """The examples have no source's controls, but those turn as the plates do."""
    devices = _examples()[example].data["devices"]
    if role not in roles.SOURCE_CONTROLS:
        return dict(devices[role]) if role in devices else None
    keys = {key: "" if key in ("port", "address") else value for key, value in devices["hwp_a"].items()}
    if role == "compensator":
        keys = {key: value for key, value in keys.items() if key not in ("zero_deg", "sense")}
        keys |= {"zero": "0", "phase_deg_per_unit": ""}
    return keys


def choices() -> dict[str, Any]:
    """List the examples and, for each role, the instrument that each of them has there."""
    examples = [{"name": name, "about": file.text[2:].partition(". ")[0]} for name, file in _examples().items()]
    parts = []
    for role, title in _TITLES.items():
        instruments = {name: _instrument(keys) for name in _examples() if (keys := _keys(name, role))}
        is_needed = role in ("hwp_a", "hwp_b", "counter")
        parts.append({"role": role, "title": title, "is_needed": is_needed, "instruments": instruments})
    return {"examples": examples, "parts": parts}


def _instrument(keys: dict[str, Any]) -> dict[str, Any]:
    """Lists and mappings are left to the editor."""
    title = " ".join(keys[key] for key in ("driver", "stage", "model") if key in keys)
    return {"title": title, "keys": {key: x for key, x in keys.items() if key != "driver" and isinstance(x, str)}}


def composed(asked: Request) -> str:
    """Return an example's file, comments and all, with the parts and the keys that were chosen."""
    edited = EditedBench(_examples()[choose("example", asked.text("example"), _examples())])
    chosen = {choose("role", part.text("role"), _TITLES): part for part in asked.each("parts")}
    for role in edited.data["devices"].keys() - chosen.keys():
        del edited.data["devices"][role]
    for role, part in chosen.items():
        if not (keys := _keys(choose("example", part.text("like"), _examples()), role)):
            raise InputError(f"The example {part.text('like')} has no {role}.")
        keys |= {key: part.text(key) for key in _instrument(keys)["keys"] if key in part.values}
        if blank := [key for key, value in keys.items() if value == ""]:
            raise InputError(f"{_TITLES[role]}: fill in {blank[0]}.")
        edited.replace_device(role, keys)
    edited.set("name", asked.text("name") or "bench")
    if state := asked.text("source_state"):
        edited.set("optics.source_state", state)
    return "# Made with labctl console.\n" + edited.text().partition("\n")[2]
