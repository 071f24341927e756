"""Finding the wiring with the fewest faults that explains the counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from labctl.commissioning.evidence import Evidence
from labctl.commissioning.fitting import Fitted, fit_wiring
from labctl.commissioning.glance import Glance, glance
from labctl.commissioning.model import Model
from labctl.commissioning.wiring import Fault, Wiring, common_faults, is_default_source, odd_scales, other_sources

_MOST_FAULTS = 3
_PRICE = 30.0  # of each fault, in χ². Chance gains so much less than once in a million tries.
_CLOSE = 12.0  # A rival that costs less than this more cannot be ruled out.
_GOOD, _BEARABLE = 1.6, 2.5  # scatters
_BEHIND = 0.06  # A glance whose score is so far below the best is not worth a fit.
_LEAST_SCORE = 0.5
_FITTED, _EXTENDED = 3, 3  # how many of each round's best guesses
_MUCH_NEARER = 0.15  # of the zeros' remoteness. One zero that is half a period out has 0.25.


@dataclass(frozen=True)
class Explanation:
    best: Fitted
    rivals: dict[Fault, list[Fault]]  # for each of its faults, others that would explain the counts as well
    unseen: list[Fault]  # further faults, which would change no count
    likelier: list[Fault]  # those of them with which the zeros would be much nearer to the file's
    is_close: bool  # whether more counts could still change it

    @property
    def holds(self) -> bool:
        return self.best.scatter < _BEARABLE and self.best.glance.score > _LEAST_SCORE

    def tested_on(self, evidence: Evidence) -> "Explanation | None":
        """Return it fitted to further counts too, if it was clear and they bear it out."""
        if self.is_close or not self.holds:
            return None
        best = fit_wiring(replace(self.best.glance, model=Model(evidence, self.best.wiring)), earlier=self.best)
        return replace(self, best=best) if best.scatter < max(_GOOD, 1.2 * self.best.scatter) else None


def explain(evidence: Evidence, source: str) -> Explanation:
    """``source`` is the state that the light is said to be in."""
    search, axes = _Search(evidence, source), list(evidence.commanded)
    if best := search.best(search.faults, _MOST_FAULTS) or search.best(list(odd_scales(evidence.bench, axes)), 2):
        return search.explanation(best)
    return Explanation(search.fitted(search.glance(Wiring())), {}, [], [], is_close=False)


class _Search:
    def __init__(self, evidence: Evidence, source: str) -> None:
        self._evidence, self._source = evidence, source
        # HH may only be the default. Any other state was given on purpose, and is doubted later than a part is.
        self._source_price = _PRICE / 2 if is_default_source(source) else 1.5 * _PRICE
        self._other_sources = list(other_sources(evidence.bench))
        self.faults = [*self._other_sources, *common_faults(evidence.bench, list(evidence.commanded))]
        self._glances: dict[Wiring, Glance] = {}
        self._fits: dict[Wiring, Fitted] = {}

    def glance(self, wiring: Wiring) -> Glance:
        if wiring not in self._glances:
            self._glances[wiring] = glance(Model(self._evidence, wiring), wiring.sources(self._source))
        return self._glances[wiring]

    def fitted(self, guess: Glance) -> Fitted:
        if guess.model.wiring not in self._fits:
            self._fits[guess.model.wiring] = fit_wiring(guess)
        return self._fits[guess.model.wiring]

    def best(self, first_faults: Sequence[Fault], most_faults: int) -> Fitted | None:
        """Add one fault at a time to the best few guesses, until one explains the counts."""
        parents = [self.glance(Wiring())]
        # Other sources are always carried along. With a fault as well, neither alone need look any better.
        carried = [self.glance(Wiring((each,))) for each in self._other_sources]
        faults = first_faults
        for _ in range(most_faults):
            children = self._children(parents, faults)
            if best := self._best_of(parents + children[:_FITTED] + carried):
                return self._improved(best) if best.wiring.faults else best
            parents, carried, faults = children[:_EXTENDED] + carried, [], self.faults
        return None

    def _improved(self, best: Fitted) -> Fitted:
        """A further fault that shows at only a few settings can hide in a fit that is good on the whole."""
        children = self._children([best.glance], self.faults)
        better = [each for each in children[:_FITTED] if each.score > best.glance.score + _BEHIND / 6]
        return self._best_of(better, best) or best

    def _best_of(self, guesses: Sequence[Glance], best: Fitted | None = None) -> Fitted | None:
        """Fit those that stand a chance, and return the cheapest that explains the counts."""
        for guess in sorted(guesses, key=self._rank):
            if best and guess.ties_with(best.glance):
                continue
            if best and guess.model.wiring.faults:  # The guess that nothing is wrong is always fitted.
                # One with fewer faults than the best may lag twice as far behind it.
                is_simpler = len(guess.model.wiring.faults) < len(best.wiring.faults)
                if guess.score < best.glance.score - _BEHIND * (2 if is_simpler else 1):
                    continue
            if guess.score > _LEAST_SCORE and (found := self.fitted(guess)).scatter < _BEARABLE:
                best = min(filter(None, (best, found)), key=self._cost)
        return best

    def explanation(self, best: Fitted) -> Explanation:
        close = [each for each in self._fits.values() if self._cost(each) < self._cost(best) + _CLOSE]
        rivals = {}
        for fault in best.wiring.faults:
            others = map(self.glance, _extended(best.wiring.without(fault), self.faults))
            tied = [each for each in others if any(each.ties_with(one.glance) for one in close)]
            rivals[fault] = [
                _newest(each) for each in tied if _newest(each).names != fault.names or _newest(each).kind != fault.kind
            ]
        further = map(self.glance, _extended(best.wiring, self.faults))
        unseen = [each for each in further if each.ties_with(best.glance) and _newest(each).kind != "source"]
        return Explanation(
            best=best,
            rivals=rivals,
            unseen=[_newest(each) for each in unseen],
            likelier=[_newest(each) for each in unseen if each.remoteness < best.glance.remoteness - _MUCH_NEARER],
            is_close=len({tuple(fault.names for fault in each.wiring.faults) for each in close}) > 1,
        )

    def _children(self, parents: Sequence[Glance], faults: Iterable[Fault]) -> list[Glance]:
        """Return the best first. Of those that tie, only the one whose zeros are nearest to the file's is kept."""
        glances = [self.glance(each) for parent in parents for each in _extended(parent.model.wiring, faults)]
        kept: list[Glance] = []
        for each in sorted(glances, key=self._rank):
            if not any(map(each.ties_with, [*kept[-1:], *parents])):
                kept.append(each)
        return kept

    def _rank(self, guess: Glance) -> tuple[float, ...]:
        return -round(guess.score, 6), self._price(guess.model.wiring), round(guess.remoteness, 2)

    def _cost(self, found: Fitted) -> float:
        """On a bench that is noisier than most, each misfit counts for less."""
        least_scatter = min(each.scatter for each in self._fits.values())
        price = self._price(found.wiring) + _PRICE * found.unlikely_retardances
        return found.misfit / max(least_scatter, 1) + price

    def _price(self, wiring: Wiring) -> float:
        return sum(self._source_price if fault.kind == "source" else _PRICE for fault in wiring.faults)


def _newest(guess: Glance) -> Fault:
    return guess.model.wiring.faults[-1]


def _extended(wiring: Wiring, faults: Iterable[Fault]) -> list[Wiring]:
    return [wiring.with_fault(fault) for fault in faults if wiring.allows(fault)]
