"""The paper's five protocols: which projectors each measures, and how it combines their counts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product


@dataclass(frozen=True)
class Protocol:
    """Observations, each a weighted sum of projectors' counts."""

    name: str
    observations: tuple[Mapping[str, float], ...]

    @cached_property
    def projectors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for observation in self.observations for name in observation))

    def time_share(self, projector: str) -> float:
        """Return a projector's part of one observation's time, when its projectors share that time."""
        return max(1 / len(observation) for observation in self.observations if projector in observation)


def _direct(names: str) -> tuple[Mapping[str, float], ...]:
    return tuple({name: 1.0} for name in names.split())


def _half_differences(names: str) -> tuple[Mapping[str, float], ...]:
    words = names.split()
    return tuple({plus: 0.5, minus: -0.5} for plus, minus in zip(words[::2], words[1::2], strict=True))


_STANDARD = " ".join(a + b for a, b in product("HVDALR", repeat=2))
# X, Y, Z and I by their eigenstates. The paper measures I as H + V.
_PAULI = ({"D": 1, "A": -1}, {"L": 1, "R": -1}, {"H": 1, "V": -1}, {"H": 1, "V": 1})

PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol(
            "optimal",
            _direct("HH HV VH VV")
            + _half_differences("HD HA HL HR DH AH LH RH VD VA VL VR DV AV LV RV")
            + _half_differences("Psi+ Psi- HV+iVH HV-iVH Phi+ Phi- HH+iVV HH-iVV"),
        ),
        Protocol("mub", _direct("DH DV AH AV LD LA RD RA VR VL HR HL Phi+ Phi- Psi+ Psi- DL+iAR DL-iAR DR+iAL DR-iAL")),
        Protocol("standard", _direct(_STANDARD)),
        Protocol(
            "pauli",
            tuple(
                {a + b: first[a] * second[b] / 4 for a, b in product(first, second)}
                for first, second in product(_PAULI, repeat=2)
            ),
        ),
        Protocol("jkmw", _direct("HH HV HD HL VH VV VD VL RH RV RD RL DH DV DD DR")),
    )
}

PROJECTORS = tuple(dict.fromkeys(name for key in ("standard", "mub", "optimal") for name in PROTOCOLS[key].projectors))


def complete(names: Iterable[str], labels: Iterable[str]) -> list[str]:
    """Return those of some protocols whose projectors are all among the labels."""
    present = set(labels)
    return [name for name in names if present >= set(PROTOCOLS[name].projectors)]


def recognise(labels: Iterable[str]) -> str:
    """Name the protocol that measures exactly these projectors; `standard` wins over `pauli`."""
    present = set(labels)
    for protocol in PROTOCOLS.values():
        if len(present) == len(protocol.projectors) and present == set(protocol.projectors):
            return protocol.name
    return "all" if present == set(PROJECTORS) else "custom"
