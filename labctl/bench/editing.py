"""Changing keys of a bench file, with its comments kept."""

from copy import deepcopy
from io import StringIO
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.error import YAMLError
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from labctl.files.yamlfile import Quoted, Section


class _AllText(VersionedResolver):
    """Leaves scalars as they are written, as labctl's own reader does. The serial number 12E45678 is no number."""

    @property
    def versioned_resolver(self) -> dict[str, list[Any]]:
        usual = super().versioned_resolver
        return {
            first: [each for each in rules if each[0].endswith(("merge", "null"))] for first, rules in usual.items()
        }


class EditedBench:
    def __init__(self, file: Section) -> None:
        self._yaml = yaml = YAML()
        yaml.Resolver, yaml.preserve_quotes, yaml.width = _AllText, True, 10**6  # A folded line may gain a space.
        try:
            self.data, self.has_comments = yaml.load(file.text.replace("\xa0", " ")), True
        except YAMLError:  # It is stricter than labctl's reader, about tabs for one.
            self.data, self.has_comments = _as_written(file.data, on_one_line=False), False
        devices = self.data["devices"]
        if any(keys.yaml_anchor() or keys.merge for keys in devices.values()):  # An edit of one would reach the others.
            for role, keys in list(devices.items()):
                devices[role] = _as_written({key: deepcopy(keys[key]) for key in keys})

    def set(self, key: str, value: Any) -> None:
        """Set a key by its whole name, such as ``hwp_a.sense``, ``optics.passes_a`` or ``calibration``."""
        section, _, name = key.rpartition(".")
        if section == "optics" and not self.data.get(section):
            self.data[section] = {}
        if section:
            (self.data if section == "optics" else self.data["devices"])[section][name] = _as_written(value)
        elif name in self.data:
            self.data[name] = _as_written(value)
        else:
            self.data.insert(0, name, _as_written(value))

    def replace_device(self, role: str, keys: dict[str, Any]) -> None:
        """Change only the keys that differ, since the comments that follow a device belong to its mapping."""
        own = self.data["devices"].setdefault(role, _as_written({}))
        for key in own.keys() - keys.keys():
            del own[key]
        own.update({key: _as_written(value) for key, value in keys.items() if own.get(key) != value})

    def text(self) -> str:
        self._yaml.dump(self.data, written := StringIO())
        return written.getvalue()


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
