"""What time taggers share: their keys, and counting from a stream of tags."""

from abc import abstractmethod
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from labctl.bench import CounterDriver, Histogram, Reading, TimingCounter
from labctl.bench.readings import DETECTORS, pairs_of
from labctl.files.yamlfile import ONE_OR_MANY, KeyProblem, one_of

from .pairs import PairFinder

_DISORDER_NS = 1000  # by which one input's tags may overtake another's

Tags = tuple[NDArray[np.int64], NDArray[np.uint8]]  # times in ticks, and channels
Thresholds = Annotated[tuple[Annotated[float, Field(ge=-2.5, le=2.5)], ...], ONE_OR_MANY]  # for all, or for each
_Delay = Annotated[float, Field(ge=-5000, le=5000)]


class Tagger(CounterDriver):
    window_ns: float = Field(default=2.0, ge=0.001, le=1e4)  # the greatest separation of a pair, either way round
    channels: tuple[int, int] = (1, 2)  # of the detectors A and B
    second_a: int | None = None
    second_b: int | None = None
    delays_ns: dict[Annotated[str, one_of("detector", DETECTORS)], _Delay] = Field(default_factory=dict)

    @property
    @abstractmethod
    def possible_channels(self) -> Sequence[int]: ...

    @model_validator(mode="after")
    def _cabled(self) -> Self:
        inputs, possible = self.inputs, self.possible_channels
        if len({abs(channel) for channel in inputs.values()}) < len(inputs):
            raise KeyProblem("each detector needs a channel of its own.", "channels")
        if odd := [channel for channel in inputs.values() if channel not in possible]:
            raise KeyProblem(f"it has no channel {odd[0]}.", "channels")
        if absent := sorted(self.delays_ns.keys() - inputs.keys()):
            raise KeyProblem(f"the detector {absent[0]} has no channel.", "delays_ns")
        if len(getattr(self, "thresholds_v", [0])) not in (1, len(inputs)):
            raise KeyProblem(f"give one for all, or one each for {', '.join(inputs)}.", "thresholds_v")
        return self

    @property
    def inputs(self) -> dict[str, int]:
        channels = zip(DETECTORS, (*self.channels, self.second_a, self.second_b), strict=True)
        return {detector: channel for detector, channel in channels if channel is not None}

    def by_channel(self, thresholds_v: Sequence[float]) -> dict[int, float]:
        return {channel: thresholds_v[n % len(thresholds_v)] for n, channel in enumerate(self.inputs.values())}

    def full_window_ns(self) -> float:
        return 2 * self.window_ns

    def stated_delays_ns(self) -> dict[str, float]:
        return {detector: self.delays_ns.get(detector, 0.0) for detector in self.inputs}

    def detector_pairs(self) -> tuple[str, ...]:
        return pairs_of(self.second_a is not None, self.second_b is not None, within_arms=True)


class StreamCounter(TimingCounter):
    """A tagger that hands over its tags. The delays are added here, so they have no limit of the instrument's."""

    tick_ns: float

    def __init__(self, driver: Tagger) -> None:
        self._tagger, self._delays_ns = driver, driver.stated_delays_ns()

    @abstractmethod
    def tags(self, seconds: float) -> Generator[Tags, None, None]:
        """Yield the tags of a gate that begins after this call, or raise if any may have been lost."""

    def set_delays(self, delays_ns: Mapping[str, float]) -> None:
        self._delays_ns = dict(delays_ns)

    def gate(self, seconds: float) -> Reading:
        seconds = max(round(seconds, 3), 0.001)
        finder = self._find(seconds, self._tagger.window_ns)
        pairs = {pair: int(finder.histogram(*self._numbers(pair))[0]) for pair in self._tagger.detector_pairs()}
        return Reading.of(seconds, pairs, dict(zip(self._tagger.inputs, finder.singles, strict=True)))

    def histograms(self, seconds: float, pairs: Sequence[str], reach_ns: float, bin_ns: float) -> list[Histogram]:
        finder = self._find(seconds, reach_ns, bin_width=max(round(bin_ns / self.tick_ns), 1))
        later_ns, found = finder.bin_middles * self.tick_ns, []
        for pair in pairs:
            counts = finder.histogram(*self._numbers(pair))
            first, second = map(DETECTORS.index, pair.split("-"))
            found.append(Histogram(later_ns, counts) if first < second else Histogram(-later_ns[::-1], counts[::-1]))
        return found

    def _numbers(self, pair: str) -> list[int]:
        return sorted(map(list(self._tagger.inputs).index, pair.split("-")))

    def _find(self, seconds: float, reach_ns: float, bin_width: int | None = None) -> PairFinder:
        inputs = self._tagger.inputs
        finder = PairFinder(
            channels=list(inputs.values()),
            delays=[round(self._delays_ns[detector] / self.tick_ns) for detector in inputs],
            reach=int(reach_ns / self.tick_ns + 1e-6),
            bin_width=bin_width,
            disorder=round(_DISORDER_NS / self.tick_ns),
        )
        with closing(self.tags(seconds)) as tags:  # A stop must end the instrument's gate too.
            for times, channels in tags:
                finder.add(times, channels)
                self.sleep_unless_stopped(0)
        return finder
