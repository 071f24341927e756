"""What all emulators share. They pack their own bytes from the protocol tables, and import no driver."""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import count
from typing import Any

from ..world import World


class Emulator(ABC):
    """``faults`` holds the names of the misbehaviours that are switched on. Every emulator knows ``silent``."""

    def __init__(self, world: World, role: str) -> None:
        self.world, self.role = world, role
        self.keys: dict[str, Any] = world.bench.drivers[role].model_dump()
        self.faults: set[str] = set()
        self.heard = b""
        self.baud: int | None = None  # the only one at which it understands anything, if that is checked
        self._outbox: list[tuple[float, int, bytes]] = []
        self._order = count()

    @property
    def now(self) -> float:
        return self.world.clock.monotonic()

    @abstractmethod
    def step(self) -> None:
        """Act on `heard`, taking from it what is whole, and on the passing of time."""

    def exchange(self, received: bytes) -> bytes:
        """Take bytes from the wire, and return those that are due on it."""
        if "silent" in self.faults:
            return b""
        self.heard += received
        self.step()
        due = b""
        while self._outbox and self._outbox[0][0] <= self.now:
            due += heapq.heappop(self._outbox)[2]
        return due

    def send(self, data: bytes, after_s: float = 0.0) -> None:
        heapq.heappush(self._outbox, (self.now + after_s, next(self._order), data))

    def once(self, fault: str) -> bool:
        """Tell whether a fault that strikes only once is due."""
        due = fault in self.faults
        self.faults.discard(fault)
        return due

    def on_same_port(self) -> dict[str, dict[str, Any]]:
        """Return the keys of each device that shares this one's port, by role."""
        drivers = self.world.bench.drivers
        return {role: each.model_dump() for role, each in drivers.items() if each.where == drivers[self.role].where}

    def for_client(self) -> "Emulator":
        """Return what a further connection talks to, if the instrument takes several at once."""
        return self

    def cables(self, first_two: Sequence[str]) -> dict[str, str]:
        """Return the input that each detector is plugged into."""
        return {"A": first_two[0], "B": first_two[1], "A2": self.keys["second_a"], "B2": self.keys["second_b"]}

    def serial_number(self, role: str, prefix: str) -> str:
        """Return the number that the bench file expects, or one that is the same at every start."""
        keys = self.world.bench.drivers[role].model_dump()
        return str(
            keys.get("serial") or f"{prefix}{list(self.world.bench.drivers).index(role) + 1:0{8 - len(prefix)}d}"
        )


class Hand(Emulator):
    """Stands in for the operator's hand: puts the optic where the manual driver was told that it is."""

    def step(self) -> None:
        while b"\n" in self.heard:
            line, self.heard = self.heard.split(b"\n", 1)
            self.world.motors[self.role].place(float(line))
            self.send(b"done\n")
