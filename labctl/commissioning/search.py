"""Finding the wiring with the fewest faults that explains the counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from labctl.commissioning.evidence import Evidence
from labctl.commissioning.fitting import Fitted, fit_wiring
from labctl.commissioning.glance import Glance, glance
from labctl.commissioning.model import Model
from labctl.commissioning.wiring import Fault, Wiring, common_faults, odd_scales, other_sources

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
        """Add one fault at a time to the best few guesses, until the counts are explained and no more pays."""
        parents, best = [self.glance(Wiring())], None
        for depth in range(most_faults):
            children = self._children(parents, self.faults if depth else first_faults)
            if best:  # Only a fault that shows at a few settings can still be hiding.
                children = [each for each in children if each.score > best.glance.score + _BEHIND / 6]
            # Another source is always tried, since no part should be blamed for it, and since with a fault as well
            # neither alone need look any better.
            sources = [] if depth else [self.glance(Wiring((each,))) for each in self._other_sources]
            before, best = best, self._best_of(parents + children[:_FITTED] + sources, best)
            if best and (best is before or len(best.wiring.faults) <= depth):
                break
            parents = [best.glance] if best else children[:_EXTENDED] + sources
        return best

    def _best_of(self, guesses: Sequence[Glance], best: Fitted | None) -> Fitted | None:
        for guess in sorted(guesses, key=lambda each: -each.score):
            if best and guess.ties_with(best.glance):
                continue
            if best:  # A guess with fewer faults gets its chance for longer.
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
        for each in sorted(glances, key=lambda each: (-round(each.score, 6), round(each.remoteness, 2))):
            if not any(map(each.ties_with, [*kept[-1:], *parents])):
                kept.append(each)
        return kept

    def _cost(self, found: Fitted) -> float:
        """On a bench that is noisier than most, each misfit counts for less."""
        least_scatter = min(each.scatter for each in self._fits.values())
        price = sum(_PRICE / 2 if fault.kind == "source" else _PRICE for fault in found.wiring.faults)
        return found.misfit / max(least_scatter, 1) + price


def _newest(guess: Glance) -> Fault:
    return guess.model.wiring.faults[-1]


def _extended(wiring: Wiring, faults: Iterable[Fault]) -> list[Wiring]:
    return [wiring.with_fault(fault) for fault in faults if wiring.allows(fault)]
