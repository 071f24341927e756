"""Following a bench that has changed since its calibration, where a scan's own counts show how.

That is done only for efficiencies and the overlap, which drift as a matter of course. A plate that has slipped hides
partly in the state, so it is reported and not followed.
"""

import math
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
from labctl.optics.quantities import detector_name
from labctl.tomography.fitting import Fit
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
    weighed = [
        (screened(sober, flaw), flaw)
        for parameters in _candidates(model)
        for flaw in [Flaw(placed.effect(CHANGED, parameters), CHANGED, _SIZES)]
    ]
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
    return refit, _warnings(found)


def _candidates(model: Positioned) -> Iterator[list[Parameter]]:
    """Yield the sets of parameters that may have changed together."""
    bench, efficiencies, bell_mode = model.bench, [], []
    # With one detector in each arm an efficiency changes only the rate. Otherwise A's is the unit.
    for name in (detector_name(detector, "efficiency") for detector in bench.detectors if len(bench.pairs) > 1):
        efficiencies.append(Parameter(name, model.values[name], _EFFICIENCY_SPREAD * model.values[name], low=0))
    if model.has_bell_rows:
        rate, visibility, _ = model.of_bell_mode()
        # More than the splitter allows would empty a dark row that some other flaw has filled.
        fullest = model.possible(model.values | {visibility.name: math.inf})[visibility.name]
        bell_mode = [
            [replace(visibility, spread=_OVERLAP_SPREAD, high=max(fullest, visibility.centre))],
            [replace(rate, spread=_EFFICIENCY_SPREAD * rate.centre)],
        ]
    yield from filter(None, [efficiencies, *bell_mode])
    if efficiencies and bell_mode:
        yield efficiencies + bell_mode[0]


def _warnings(found: Fit) -> list[str]:
    sizes = np.abs(found.offsets) / found.priors.spreads
    if sizes.max() < _WORTH_SAYING:
        return []
    clearest = compress(found.priors.parameters, sizes >= sizes.max() / 3)
    changes = [f"{each.name} from {each.centre:.3f} to {found.values[each.name]:.3f}" for each in clearest]
    return [
        f"These counts show that the bench has changed since the calibration, so the result uses new values: "
        f"{', '.join(changes)}. If the bench is still like that, run: labctl check --update"
    ]
