"""Why a fit failed: each kind of flaw is fitted beside the state, and they are ranked by their Bayesian evidence.

The evidence charges a flaw for every way in which it could have moved the counts, so a flexible one does not win
merely by fitting. Each comes with the size that suits it best, and with any further scatter that it leaves.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from labctl.analysis.flaws import Flaw, possible_flaws
from labctl.analysis.statefit import StateFit, fit_state
from labctl.errors import LabctlError
from labctl.optics.adjustable import Adjustable
from labctl.optics.labelled import Labelled
from labctl.tomography.measurements import Measurements, what_is_missing
from labctl.tomography.operators import Array

RIVAL = 2.0  # A cause whose log-evidence is within this of the best's cannot be told from it.
_DISPERSIONS = np.geomspace(1, 1e6, 61)[:, None]
_DISPERSION_PRIOR = np.log(np.where(_DISPERSIONS == 1, 0.5, 0.5 / 60))
_MOST_STRAYS, _MOST_FLICKERING = 50, 150  # rows
_WORTH_REFITTING = 40.0  # of log-evidence behind the best, judged from a straight-line model


@dataclass(frozen=True, kw_only=True)
class Suspect:
    cause: str
    form: str
    evidence: float
    refit: StateFit
    dispersion: float  # the variance of the counts about the refit, over counting noise's
    flaw: Flaw | None = None
    size: float = 0.0  # of the flaw's errors
    errors: Array | None = None  # as fitted, in the flaw's unit
    row: int | None = None

    def share_of(self, misfit: StateFit) -> float:
        """Return how much of a fit's deviance beyond counting noise this explains."""
        left = self.refit.deviance - max(self.refit.dof, 0)
        return float(np.clip(1 - left / max(misfit.deviance - misfit.dof, 1e-9), 0, 1))

    def is_named(self, misfit: StateFit) -> bool:
        return self.cause != "unknown" and self.share_of(misfit) >= 0.5

    def doubts(self) -> Array | None:
        """Return shifts of the operators for what the counts leave open of the flaw, seen or unseen."""
        if self.flaw is None:
            return None
        shifts = self.size * self.flaw.unseen * self.flaw.as_shifts(self.refit.rows)
        seen = self.refit.beyond_state(self.refit.effects(shifts))
        precision, directions = np.linalg.eigh(np.eye(seen.shape[1]) + seen.T @ seen / self.dispersion)
        return np.asarray((directions / np.sqrt(precision)).T @ shifts)


def diagnose(fitted: StateFit, model: Adjustable | None) -> list[Suspect]:
    """Return the suspects, the likeliest first."""
    rows, numbers = fitted.rows, fitted.rows.number
    if model is None:
        model, numbers = Labelled(rows.operators, rows.bell), np.arange(len(rows.counts))
    suspects = [_as_it_is("unknown", "scatter", fitted), *_mirror_images(fitted, model, numbers), *_stray_row(fitted)]
    screened = sorted(
        ((*_screen(fitted, flaw), flaw) for flaw in possible_flaws(rows, model, numbers)), key=lambda each: -each[0]
    )
    tried = set()
    for evidence, size, dispersion, flaw in screened:
        if evidence > screened[0][0] - _WORTH_REFITTING and flaw.form not in tried:
            tried.add(flaw.form)
            with suppress(LabctlError, np.linalg.LinAlgError):
                suspects.append(_refitted(fitted, flaw, size, dispersion))
    # Scatter explains anything, so it must explain clearly better than a named flaw does.
    suspects = [
        replace(each, evidence=each.evidence - RIVAL * (not each.is_named(fitted)))
        for each in suspects + _flicker(fitted)
    ]
    return sorted(suspects, key=lambda each: -each.evidence)


def _best(log_likelihood: Array, sizes: Array) -> tuple[float, float, float]:
    """Sum over a grid of dispersions and sizes. Return the log-evidence, and the size and dispersion to expect."""
    weighted = log_likelihood + _DISPERSION_PRIOR - np.log(len(sizes))
    evidence = float(logsumexp(weighted))
    chances = np.exp(weighted - evidence)
    return evidence, float(np.sqrt(chances.sum(axis=0) @ sizes**2)), float((chances * _DISPERSIONS).sum())


def _screen(fitted: StateFit, flaw: Flaw) -> tuple[float, float, float]:
    """Weigh a flaw without fitting again, taking the counts as straight in it."""
    sizes = np.geomspace(*flaw.sizes, 25)
    columns = np.column_stack([fitted.misses, fitted.effects(flaw.as_shifts(fitted.rows))])
    beyond = fitted.beyond_state(columns, at_boundary=True)
    ways, strengths, _ = np.linalg.svd(beyond[:, 1:], full_matrices=False)
    parts, freedom = ways.T @ beyond[:, 0], fitted.dof + int((np.linalg.eigvalsh(fitted.fit.rho[0]) < 1e-6).sum()) ** 2
    ratio = 1 + (sizes[:, None] * strengths) ** 2 / _DISPERSIONS[..., None]
    left = beyond[:, 0] @ beyond[:, 0] - (parts**2 * (1 - 1 / ratio)).sum(axis=2)
    return _best(-(left / _DISPERSIONS + np.log(ratio).sum(axis=2) + freedom * np.log(_DISPERSIONS)) / 2, sizes)


def _refitted(fitted: StateFit, flaw: Flaw, size: float, dispersion: float) -> Suspect:
    # The fit knows only counting noise, so a narrower prior stands in for the further scatter.
    prior = size / np.sqrt(dispersion)
    refit = (
        fitted.with_shifts(prior * flaw.shifts)
        if flaw.shifts is not None
        else fitted.with_gains(prior * np.asarray(flaw.gains))
    )
    errors, sizes = prior * refit.flaw, np.geomspace(*flaw.sizes, 25)
    if flaw.gains is not None:  # Take the factors into the rows, so that the refit stands without them.
        gain = np.exp(flaw.gains @ errors)
        refit = replace(
            refit, rows=replace(refit.rows, efficiency=refit.rows.efficiency * gain), gain=refit.gain / gain
        )
    strengths = np.linalg.svd(refit.beyond_state(refit.effects(flaw.as_shifts(refit.rows))), compute_uv=False)
    ratio = 1 + (sizes[:, None] * strengths) ** 2 / _DISPERSIONS[..., None]
    cost = (refit.deviance - refit.flaw @ refit.flaw) / _DISPERSIONS + errors @ errors / sizes**2
    evidence, size, dispersion = _best(
        -(cost + np.log(ratio).sum(axis=2) + _freedom(fitted) * np.log(_DISPERSIONS)) / 2, sizes
    )
    return Suspect(
        cause=flaw.cause,
        form=flaw.form,
        evidence=evidence,
        refit=refit,
        dispersion=dispersion,
        flaw=flaw,
        size=size,
        errors=errors,
    )


def _as_it_is(cause: str, form: str, refit: StateFit, log_prior: float = 0.0) -> Suspect:
    evidence, _, dispersion = _best(
        -(refit.deviance / _DISPERSIONS + _freedom(refit) * np.log(_DISPERSIONS)) / 2, np.ones(1)
    )
    return Suspect(cause=cause, form=form, evidence=evidence + log_prior, refit=refit, dispersion=dispersion)


def _freedom(fitted: StateFit) -> int:
    # With no spare rows, a fit fails only by needing a negative eigenvalue.
    return max(fitted.dof, 1)


def _again(fitted: StateFit, rows: Measurements) -> StateFit:
    return fit_state(rows, fitted.nuisance.has_ratio, fitted.nuisance.drift_degree)


def _mirror_images(fitted: StateFit, model: Adjustable, numbers: Array) -> Iterator[Suspect]:
    rows = fitted.rows
    # Without Bell rows, both arms mirrored fit as well as neither, and the one arm as well as the other.
    for arms in ("b", "a", "ab") if rows.bell.any() else ("b",):
        with suppress(LabctlError, np.linalg.LinAlgError):
            refit = _again(fitted, replace(rows, operators=rows.measuring(model.mirrored(arms)[numbers]).operators))
            if refit.deviance < fitted.deviance / 2:
                yield _as_it_is("handedness", arms, refit)


def _stray_row(fitted: StateFit) -> Iterator[Suspect]:
    """Try without each of the rows that miss most. One wrong row pulls the fit, so it need not be the worst."""
    rows, size = fitted.rows, len(fitted.rows.counts)
    worst = np.argsort(-np.abs(fitted.misses))[:_MOST_STRAYS]
    beyond = fitted.beyond_state(np.column_stack([fitted.misses, np.arange(size)[:, None] == worst]), at_boundary=True)
    spare = (beyond[:, 1:] ** 2).sum(axis=0) + 1e-9
    for n in np.argsort(-((beyond[:, 0] @ beyond[:, 1:]) ** 2) / spare)[:2]:
        others = rows.take(np.arange(size) != (row := int(worst[n])))
        if fitted.dof > 0 and not what_is_missing(others.operators):
            with suppress(LabctlError, np.linalg.LinAlgError):
                # Any of the rows could have been the one, and its count anything up to the largest.
                span = (rows.counts.max() + 1) / np.sqrt(2 * np.pi * (fitted.fit.means[0, row] + 1) / spare[n])
                suspect = _as_it_is("row", "row", _again(fitted, others), -np.log(size * max(span, 1)))
                yield replace(suspect, row=row)


def _flicker(fitted: StateFit) -> list[Suspect]:
    """Try a scatter that grows with each count, with no pattern. It keeps others from posing as the cause."""
    if fitted.gates or len(fitted.rows.counts) > _MOST_FLICKERING:
        return []
    flaw = Flaw(cause="unknown", form="flicker", sizes=(0.003, 0.7), gains=np.eye(len(fitted.rows.counts)))
    with suppress(LabctlError, np.linalg.LinAlgError):
        return [_refitted(fitted, flaw, *_screen(fitted, flaw)[1:])]
    return []
