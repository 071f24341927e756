"""Whether one reading of a table makes physical sense: how its counts change with the settings, and how they fit.

Real counts fail a χ² test, through flaws of a few percent. A wrong reading misses by tens of percent. So each misfit
here is the relative error that a model leaves beyond counting noise, which does not grow with the number of counts:

    misfit = √((χ² − what noise may give) / total count)
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.analysis import arranging, shapes
from labctl.analysis.correlations import bell_sum, correlation, is_beyond_quantum
from labctl.analysis.statefit import fit_as_calibrated
from labctl.analysis.targets import Target
from labctl.optics.labelled import bloch_vectors
from labctl.records.dataset import Dataset
from labctl.records.routinecounts import RoutineCounts
from labctl.tables.reading import Counts
from labctl.tomography import measures, states
from labctl.tomography.operators import Array, basis_of, photons_of

STEADY = 0.05  # Singles change less than this from setting to setting.
_STEADY_FOR_A_DIP = 0.015  # A shallow dip among long shoulders changes less still.
_WORST_MISFIT = 0.25
_WORST_WITHOUT_SPARE = 0.1  # With no spare rows, even numbers that are no counts at all miss by little more.
_UNEXPLAINED = 0.2  # the most that a model may leave of how the counts change
_CLEARLY_BETTER = 20  # in χ²
_FOR_FRACTIONS = 1000  # Rates and means have an unknown noise, so they are judged as if they were so many counts.
_NOT_FITTED = {"state": "fit no state", "chsh": "fit no Bell test", "fringes": "are no fringe", "dip": "show no dip"}


@dataclass(frozen=True)
class Miss:
    """How far some counts are from a model's means."""

    chi_squared: float
    spare: int  # the counts, less the model's numbers
    total: float

    @classmethod
    def of(cls, counts: Array, means: Array, numbers: int) -> "Miss":
        # The variance is taken midway between count and mean, so that a mean of zero does not rule the sum.
        chi_squared = ((counts - means) ** 2 / ((counts + np.abs(means)) / 2 + 1)).sum()
        return cls(float(chi_squared), max(len(counts) - numbers, 0), max(float(counts.sum()), 1e-9))

    @property
    def excess(self) -> float:
        """The part of χ² that counting noise does not give on average."""
        return self.chi_squared - self.spare

    @property
    def spread(self) -> float:
        """The standard deviation of χ² is √(2 · spare). With few spare counts it has a long tail."""
        return math.sqrt(2 * self.spare) + 2

    @property
    def at_least(self) -> float:
        """The least that the misfit can be."""
        return math.sqrt(max(self.excess - 4 * self.spread, 0) / self.total)

    @property
    def at_most(self) -> float:
        return math.sqrt(max(self.excess + 4 * self.spread, 0) / self.total)


@dataclass(frozen=True)
class Fit:
    miss: Miss
    figures: Array  # a state's matrix; S; the visibilities; or a dip's visibility, centre and width
    span_deg: float = 0.0  # of the polarizations through which a fringe goes
    astray_deg: float = 0.0  # how far its maximum fails to move with the other photon's angle
    maxima_deg: tuple[float, ...] = ()  # of the fringes that have a visibility


class Judgement:
    """All that takes a fit is worked out only when it is asked for."""

    def __init__(self, found: Counts) -> None:
        self.found, self.kind = found, "state" if isinstance(found, Dataset) else found.kind
        counted = found.rows if isinstance(found, Dataset) else found
        self.total = float(counted.counts.sum())
        self.are_whole = bool(np.abs(counted.counts - counted.counts.round()).max() < 1e-6)
        self._scale = 1.0 if self.are_whole else max(_FOR_FRACTIONS / float(counted.counts.mean()), 1.0)
        self._counts = self._scale * counted.counts
        self._exposure = found.rows.exposure if isinstance(found, Dataset) else found.exposure_s
        self._steady = _STEADY_FOR_A_DIP if self.kind == "dip" else STEADY

    @cached_property
    def contrast(self) -> Miss:
        """The misfit of a steady rate."""
        return _without_correlation(self._counts, self._exposure, [np.zeros(len(self._counts), int)])

    @cached_property
    def _by_photon(self) -> list[Array]:
        """Number each photon's settings, if both photons have several that come again."""
        if isinstance(self.found, Dataset):
            settings = list(bloch_vectors(self.found.rows.operators).swapaxes(0, 1).round(1) + 0.0)
        else:
            settings = [(each[:, None].round() % 180) for each in self.found.settings.values()]
        numbered = [np.unique(each, axis=0, return_inverse=True)[1].ravel() for each in settings]
        do_repeat = all(2 <= each.max() + 1 <= len(each) / 2 for each in numbered)
        return numbered if len(numbered) == 2 and do_repeat else []

    @cached_property
    def _beyond_one_photon(self) -> Miss:
        """The misfit of singles, which follow one analyser and know nothing of the other."""
        return self.misfit_as_singles(self._counts) or self.contrast

    @cached_property
    def is_correlated(self) -> bool:
        """Only coincidences can show that. Accidentals are the product of two singles."""
        return (
            bool(self._by_photon)
            and _without_correlation(self._counts, self._exposure, self._by_photon).at_least > 2 * STEADY
        )

    def misfit_as_singles(self, counts: Array) -> Miss | None:
        """Judge another column of the same rows as singles, with this reading's settings and dwell."""
        if len(counts) != len(self._counts) or not np.isfinite(counts).all():
            return None
        groupings = self._by_photon or [np.zeros(len(counts), int)]
        return min(
            (_without_correlation(counts, self._exposure, [each]) for each in groupings),
            key=lambda each: each.chi_squared,
        )

    @cached_property
    def like_singles(self) -> str | None:
        """Say how the counts look like singles, if they surely do."""
        if self.contrast.at_most < self._steady:
            return "hardly change with the setting"
        return "change with only one photon's setting" if self._beyond_one_photon.at_most < self._steady else None

    @cached_property
    def flaw(self) -> str | None:
        """Say why this reading makes no physical sense, or return None if it does."""
        if self.like_singles:
            return self.like_singles
        if self.is_faint:
            return "hardly change with the setting, beyond their noise"
        return None if self.does_fit else _NOT_FITTED[self.kind]

    @property
    def is_faint(self) -> bool:
        """Whether the counts do not surely change. A dip's own fit tells it from noise far better than χ² does."""
        return self.kind != "dip" and self._beyond_one_photon.at_least < self._steady

    @property
    def does_fit(self) -> bool:
        miss, worst = self.fit.miss, _WORST_MISFIT if self.fit.miss.spare else _WORST_WITHOUT_SPARE
        explains_most = miss.excess - 2 * miss.spread < _UNEXPLAINED * self.contrast.excess
        return bool(self.fit.figures.size) and explains_most and miss.at_least <= worst

    @property
    def may_be_singles(self) -> bool:
        """Whether they are singles but for a few percent, and have the noise that any counts have."""
        miss = self._beyond_one_photon
        return miss.at_least < self._steady and miss.at_most < 2 * STEADY and miss.chi_squared > 0.1 * miss.spare

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the counts at neighbouring positions are alike. With no pattern, this ratio is near 2."""
        assert not isinstance(self.found, Dataset)
        rates = (self._counts / self._exposure)[np.argsort(self.found.settings["position"], kind="stable")]
        return bool(np.mean(np.diff(rates) ** 2) < 1.5 * rates.var())

    @property
    def is_beyond_doubt(self) -> bool:
        """Whether spare rows show that no other reading could fit better."""
        return self.fit.miss.spare > 1 and not self.fit.miss.at_least

    @cached_property
    def fit(self) -> Fit:
        if isinstance(self.found, Dataset):
            rows = self.found.rows
            fitted = fit_as_calibrated(replace(rows, counts=self._counts, background=self._scale * rows.background))
            return Fit(Miss.of(self._counts, fitted.means, len(fitted.state)), fitted.rho)
        table = replace(self.found, counts=self._counts, background=self._scale * self.found.background)
        if self.kind == "dip" and not self.is_smooth:  # A dip's fit takes long.
            return Fit(self.contrast, np.zeros(0))
        fit = {"chsh": _bell_test, "fringes": _fringes, "dip": _dip}[self.kind](table)
        return fit or Fit(self.contrast, np.zeros(0))

    def gates_if_normalised(self) -> float | None:
        """For a curve of fractions, return of how many gates each would be the mean if its scatter were a count's."""
        if self.kind == "state" or self.are_whole or self.total > 10 * len(self._counts) or not self.fit.miss.spare:
            return None
        return self._scale * min(self.fit.miss.spare / max(self.fit.miss.chi_squared, 1e-9), 1e4)

    def beats(self, other: "Judgement") -> bool:
        """Tell whether the same counts fit clearly better read in this way. That takes spare rows."""
        ours, theirs = self.fit.miss, other.fit.miss
        # Flaws of the bench make the counts scatter more than their noise, and a difference then means less.
        scatter = max(ours.chi_squared / max(ours.spare, 1), 1)
        return theirs.spare > 0 and theirs.chi_squared - ours.chi_squared > _CLEARLY_BETTER * scatter

    def agrees_with(self, other: "Judgement", within: float = 0.01) -> bool:
        """With few counts, results agree if they do so within the noise."""
        within = max(within, 1 / math.sqrt(max(self.fit.miss.total, other.fit.miss.total)))
        ours, theirs = self.fit.figures, other.fit.figures
        if self.kind != other.kind or ours.shape != theirs.shape or abs(self.fit.span_deg - other.fit.span_deg) > 1:
            return False
        if self.kind == "state":
            return bool(measures.trace_distance(ours, theirs) < within)
        if self.kind == "dip" and ours.size:  # Its centre and its width are in the file's own unit.
            return bool((np.abs(ours - theirs) < within * np.array([1, ours[2], ours[2]])).all())
        if self.kind == "fringes":  # V · exp(2iθ) holds both a fringe's visibility and the angle of its maximum.
            ours, theirs = (fit.figures * np.exp(2j * np.radians(fit.maxima_deg)) for fit in (self.fit, other.fit))
        return bool(np.allclose(ours, theirs, atol=within))

    def result(self, target: Target | None) -> str:
        """Give the main figures in a few words."""
        figures = self.fit.figures
        if isinstance(self.found, Dataset):
            return _state_in_words(figures, target, self.found.right_circular or "H-iV")
        if self.kind == "dip" and figures.size:
            return "a visibility of {:.3f}, at {:.5g} and {:.3g} wide".format(*figures)
        listed = ", ".join(f"{each:.3f}" for each in figures[:8]) or "nothing"
        maxima = ", ".join(f"{round(each) % 180}°" for each in self.fit.maxima_deg[:8])
        return (
            f"S = {listed}" if self.kind == "chsh" else f"a visibility of {listed}, highest at {maxima or 'no angle'}"
        )


def _without_correlation(counts: Array, exposure: Array, groupings: list[Array]) -> Miss:
    """Fit mean = exposure · f(A's setting) · g(B's setting), by scaling each group to its total in turn."""
    means, rounds = exposure.copy(), 1 if len(groupings) == 1 else 8
    for _ in range(rounds):
        for groups in groupings:
            means *= (np.bincount(groups, counts) / np.maximum(np.bincount(groups, means), 1e-12))[groups]
    return Miss.of(counts, means, 1 + sum(int(groups.max()) for groups in groupings))


def _state_in_words(rho: Array, target: Target | None, right_circular: str) -> str:
    photons = photons_of(rho)

    def fidelity(aim: Target) -> float:
        return float(measures.measure(rho, aim.for_photons(photons, right_circular))["fidelity"])

    def overlap(name: str) -> float:
        return float(np.real((ket := states.parse(name, right_circular, photons)).conj() @ rho @ ket))

    nearest = Target(max(states.usual_names(photons), key=overlap))
    # Two states may be equally far from the target, so the one that each is nearest to is named as well.
    aims = [nearest] if target is None or abs(fidelity(target) - fidelity(nearest)) < 1e-6 else [target, nearest]
    fidelities = " and ".join(f"{fidelity(aim):.3f} to {aim.name[:40]}" for aim in aims)
    # Two readings that no count can tell apart have the same purity, and often the same fidelity.
    shares = ", ".join(f"{name} {share:.2f}" for name, share in zip(basis_of(rho), np.diag(rho).real, strict=True))
    return f"a fidelity of {fidelities}, and a purity of {np.trace(rho @ rho).real:.3f} ({shares})"


def _harmonics(angles_deg: Array) -> Array:
    """Return 1, cos 2θ and sin 2θ. Behind a linear analyser, the rate of any light is a sum of these."""
    doubled = np.radians(2 * angles_deg)
    return np.column_stack([np.ones(len(doubled)), np.cos(doubled), np.sin(doubled)])


def _linear_fit(terms: Array, counts: Array, background: Array, exposure_s: Array) -> tuple[Array, Array, int]:
    """Return the terms' weights, the means, and how many of the weights the counts fix."""
    design, noise = terms * exposure_s[:, None], np.sqrt(counts + 0.05 * counts.mean() + 1)
    weights, _, rank, _ = np.linalg.lstsq(design / noise[:, None], (counts - background) / noise, rcond=1e-3)
    return weights, design @ weights + background, int(rank)


def _bell_test(table: RoutineCounts) -> Fit | None:
    """Any state's rate is linear in each photon's harmonics, which leaves 7 of the 16 counts spare."""
    s, error = bell_sum([correlation(each.raw) for each in arranging.bell_settings(table).outcomes])
    if s is None or is_beyond_quantum(s, error):
        return None
    terms = np.einsum("ri,rj->rij", *map(_harmonics, table.settings.values())).reshape(-1, 9)
    _, means, rank = _linear_fit(terms, table.counts, table.background, table.exposure_s)
    return Fit(Miss.of(table.counts, means, rank), np.array([s]))


def _fringes(table: RoutineCounts) -> Fit | None:
    fringes = arranging.fringes_in(table)[1]
    counts, means, numbers, visibilities, maxima_deg = [], [], 0, [], []
    for fringe in fringes:
        seen, exposure_s = fringe.counts.counts[:, 0], fringe.counts.exposure_s[:, 0]
        (level, *waves), fitted, rank = _linear_fit(_harmonics(fringe.x), seen, 0 * seen, exposure_s)
        counts.append(seen)
        means.append(fitted)
        numbers += rank
        if fringe.is_whole:
            visibilities.append(math.hypot(*waves) / max(level, 1e-9))
            maxima_deg.append(math.degrees(math.atan2(waves[1], waves[0])) / 2)
    if np.median(visibilities) > 1.15:  # Such a sinusoid goes well below zero.
        return None
    # A Bell state's fringe moves by as much as the other analyser does, one way or the other.
    turned_deg = _steps_deg([each.fixed_deg or 0.0 for each in fringes if each.is_whole])
    astray_deg = np.abs(_steps_deg(maxima_deg) - turned_deg).max(initial=0)
    return Fit(
        miss=Miss.of(np.concatenate(counts), np.concatenate(means), numbers),
        figures=np.array(visibilities),
        span_deg=float(max(np.ptp(each.x) for each in fringes)),
        astray_deg=float(astray_deg),
        maxima_deg=tuple(maxima_deg),
    )


def _steps_deg(angles_deg: list[float]) -> Array:
    """Return how far each polarization is from the one before it, which is at most 90°."""
    return np.asarray(np.abs((np.diff(angles_deg) + 90) % 180 - 90))


def _dip(table: RoutineCounts) -> Fit | None:
    x = table.settings["position"]
    if not (fitted := shapes.dip(x, arranging.counts_of(table))):
        return None
    found = fitted.summary
    assert found.centre is not None and found.fwhm
    # A lamp that is switched on has one edge, and a histogram's peak is far higher than bunching can make one.
    has_both_edges = x.min() < found.centre - found.fwhm / 2 and found.centre + found.fwhm / 2 < x.max()
    if not has_both_edges or found.visibility < -1.3:
        return None
    miss = Miss.of(table.counts, fitted.fit.expected[:, 0], 4)
    return Fit(miss, np.array([found.visibility, found.centre, found.fwhm]))
