"""Following a bench that has changed since its calibration, where a scan's own counts show how.

That is done only for efficiencies and the overlap, which drift as a matter of course. A plate that has slipped hides
partly in the state, so it is reported and not followed.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from labctl.analysis import evidence
from labctl.analysis.diagnosis import FAILED_FITS, RIVAL, screened
from labctl.analysis.flaws import Flaw, possible_flaws
from labctl.analysis.positioned import Positioned
from labctl.analysis.statefit import StateFit
from labctl.optics.labelled import placed_in
from labctl.optics.parameters import optics_from
from labctl.optics.quantities import detector_name
from labctl.tomography.effects import Effect
from labctl.tomography.fitting import Fit
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import trace
from labctl.tomography.parameters import Parameter

CHANGED = "changed"  # the cause of the effect
_CONVINCING = 3.0  # of log-evidence over an unchanged bench, which gives about one false report in a hundred scans
# No model is right to better than this share of a count. With millions of counts, what it gets wrong could otherwise
# pass for a large change that the state nearly hides.
_MODEL_ERROR = 0.007
_SIZES = (0.3, 8.0)  # of a change, in the spreads below. The largest is a dip that has been lost.
_EFFICIENCY_SPREAD, _OVERLAP_SPREAD = 0.05, 0.1  # as after peaking the fibres again, and as the dip wanders in a day
_WORTH_SAYING = 0.2  # of those. Less is about a calibration's own error, and no check would confirm it.


def follow_changes(fitted: StateFit, model: Positioned) -> tuple[StateFit, list[str]]:
    """Return the fit with the likeliest change, if one is convincing and nothing else explains the counts better."""
    placed, sober = placed_in(fitted.rows, model), fitted.trusted_to(_MODEL_ERROR)
    unchanged = evidence.of_scatter(sober.spare_misfit(keep_physical=True), sober.dof + sober.pinned)
    flaws = (Flaw(effect, CHANGED, _SIZES) for effect in _candidates(fitted.rows, model))
    weighed = [(screened(sober, flaw), flaw) for flaw in flaws]
    best, flaw = max(weighed, key=lambda each: each[0].log, default=(unchanged, None))
    if flaw is None or best.log < unchanged.log + _CONVINCING:
        return fitted, []
    rivals = (each for each in possible_flaws(fitted.rows, placed) if each.effect.cause != "bell")
    if any(screened(sober, rival).log > best.log + RIVAL / 2 for rival in rivals):
        return fitted, []
    try:
        # A large change widens its own prior, which would otherwise hold it back and fail the fit test.
        refit, found = fitted.adopting(flaw.of_size(max(best.size, 1)))
    except FAILED_FITS:
        return fitted, []
    return refit, _warnings(flaw.effect, found)


def _candidates(rows: Measurements, model: Positioned) -> Iterator[Effect]:
    """Yield the effect of each set of values that may have changed together."""
    bench, placed, efficiencies = model.bench, placed_in(rows, model), []
    if len(bench.pairs) > 1:  # With one detector in each arm, an efficiency changes only the rate.
        for name in (detector_name(detector, "efficiency") for detector in bench.detectors):
            efficiencies.append(Parameter(name, model.values[name], _EFFICIENCY_SPREAD * model.values[name]))
        # An efficiency only scales an operator. As a gain that is exact, however large the change.
        shift = placed.effect(CHANGED, efficiencies)
        yield replace(shift, slopes=trace(shift.slopes) / rows.efficiency[:, None])
    if model.has_bell_rows:
        rate, visibility, _ = model.of_bell_mode()
        # More than the splitter allows would empty a dark row that some other flaw has filled.
        fullest = max(optics_from(bench, model.values).splitter.contrast, visibility.centre)
        visibility = replace(visibility, spread=_OVERLAP_SPREAD, high=fullest)
        yield placed.effect(CHANGED, [visibility])
        yield placed.effect(CHANGED, [replace(rate, spread=_EFFICIENCY_SPREAD * rate.centre)])
        if efficiencies:
            yield placed.effect(CHANGED, [*efficiencies, visibility])


def _warnings(effect: Effect, found: Fit) -> list[str]:
    sizes, before = np.abs(found.offsets) / effect.spreads, found.priors.centres
    if sizes.max() < _WORTH_SAYING:
        return []
    now = before * np.exp(found.offsets / before) if effect.is_gain else found.array
    clearest = compress(zip(found.values, before, now, strict=True), sizes >= sizes.max() / 3)
    changes = [f"{name} from {old:.3f} to {new:.3f}" for name, old, new in clearest]
    return [
        f"These counts show that the bench has changed since the calibration, so the result uses new values: "
        f"{', '.join(changes)}. If the bench is still like that, run: labctl check --update"
    ]
