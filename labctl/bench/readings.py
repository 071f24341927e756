"""What a counter returns for one gate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import NDArray

# A and B sit behind what each arm's polariser passes, and A2 and B2 on its other port.
DETECTORS = ("A", "B", "A2", "B2")
ACROSS = ("A-B", "A-B2", "A2-B", "A2-B2")
WITHIN = ("A-A2", "B-B2")  # These see pairs only in Bell mode, where both photons can leave by one arm.
PAIRS = ACROSS + WITHIN


def pairs_of(second_a: bool, second_b: bool, within_arms: bool) -> tuple[str, ...]:
    """List the pairs of a counter that takes every combination of its detectors."""
    present = {"A", "B", *["A2"] * second_a, *["B2"] * second_b}
    return tuple(pair for pair in (PAIRS if within_arms else ACROSS) if set(pair.split("-")) <= present)


@dataclass(frozen=True)
class Outcome:
    """The coincidences of one pair of detectors, and the singles of the first and the second of them."""

    pair: str
    coincidences: float
    singles_a: float | None = None
    singles_b: float | None = None

    def __add__(self, other: "Outcome") -> "Outcome":
        def both(first: float | None, second: float | None) -> float | None:
            return None if first is None or second is None else first + second

        return Outcome(
            pair=self.pair,
            coincidences=self.coincidences + other.coincidences,
            singles_a=both(self.singles_a, other.singles_a),
            singles_b=both(self.singles_b, other.singles_b),
        )


@dataclass(frozen=True)
class Reading:
    """The outcomes of one gate. That of the pair A-B is spelt out, since most counters have no other."""

    coincidences: float
    seconds: float  # the gate time really used
    singles_a: float | None = None
    singles_b: float | None = None
    further: tuple[Outcome, ...] = ()

    @classmethod
    def of(cls, seconds: float, pairs: Mapping[str, float], singles: Mapping[str, float] | None = None) -> Self:
        """Build a reading from counts by name, such as ``pairs={"A-B": 70, "A-B2": 3}`` and ``singles={"A": 900}``."""
        counted = singles or {}
        names = sorted(pairs, key=PAIRS.index)
        return cls.of_outcomes(
            seconds, [Outcome(name, pairs[name], *map(counted.get, name.split("-"))) for name in names]
        )

    @classmethod
    def of_outcomes(cls, seconds: float, outcomes: list[Outcome]) -> Self:
        first, *further = outcomes
        if first.pair != "A-B":
            raise ValueError("a reading needs the pair A-B")
        return cls(first.coincidences, seconds, first.singles_a, first.singles_b, tuple(further))

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome("A-B", self.coincidences, self.singles_a, self.singles_b), *self.further]

    @property
    def total(self) -> float:
        """The coincidences of all the pairs."""
        return self.coincidences + sum(outcome.coincidences for outcome in self.further)

    @property
    def singles(self) -> dict[str, float | None]:
        """The singles by detector."""
        found = {"A": self.singles_a, "B": self.singles_b}
        for outcome in self.further:
            found.update(zip(outcome.pair.split("-"), (outcome.singles_a, outcome.singles_b), strict=True))
        return found

    def __add__(self, other: "Reading") -> "Reading":
        summed = [first + second for first, second in zip(self.outcomes, other.outcomes, strict=True)]
        return Reading.of_outcomes(round(self.seconds + other.seconds, 9), summed)


@dataclass(frozen=True)
class Histogram:
    """How often one pair's second detector fired so long after its first."""

    later_ns: NDArray[Any]  # the middle of each bin
    counts: NDArray[Any]
