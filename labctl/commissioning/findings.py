"""What commissioning finds, as it is kept in the journal."""

from dataclasses import dataclass, field
from typing import Any, Self

from labctl.records.keyed import Keyed


@dataclass(frozen=True, kw_only=True, eq=False)
class Finding(Keyed):
    """One fault. ``roles`` lists all that it concerns or may concern, of which ``role`` is the first."""

    role: str
    fault: str
    text: str
    roles: list[str]
    # The mend, where the bench file can make it: two roles whose motors change places, or new values by their keys.
    exchange: list[str] = field(default_factory=list)
    edits: dict[str, Any] = field(default_factory=dict)
    is_guess: bool = False  # whether another fault would give the same counts

    @classmethod
    def of(cls, role: str, fault: str, text: str, **edits: Any) -> Self:
        """The edits are to the role's own keys."""
        return cls(role=role, fault=fault, text=text, roles=[role], edits={f"{role}.{k}": x for k, x in edits.items()})


@dataclass
class Outcome:
    """What one part of the commissioning adds to its result."""

    findings: list[Finding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    measured: dict[str, dict[str, float]] = field(default_factory=dict)  # by role

    def __add__(self, other: "Outcome") -> "Outcome":
        roles = self.measured | other.measured
        return Outcome(
            self.findings + other.findings,
            self.warnings + other.warnings,
            self.notes + other.notes,
            {role: self.measured.get(role, {}) | other.measured.get(role, {}) for role in roles},
        )

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"findings": [each.to_json() for each in self.findings]}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        return cls([Finding(**each) for each in data["findings"]], data["warnings"], data["notes"], data["measured"])


def listed(names: list[str] | tuple[str, ...], joint: str = "and") -> str:
    return f"{', '.join(names[:-1])} {joint} {names[-1]}" if len(names) > 1 else "".join(names)
