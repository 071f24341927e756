"""Following a bench that has changed since its calibration, where a scan's own counts show how.

That is done only for efficiencies and the overlap, which drift as a matter of course. A plate that has slipped hides
partly in the state, so it is reported and not followed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis import evidence
from labctl.analysis.diagnosis import FAILED_FITS, RIVAL, screened
from labctl.analysis.flaws import Flaw, possible_flaws
from labctl.analysis.positioned import Positioned
from labctl.analysis.statefit import StateFit
from labctl.optics.adjustable import Placed
from labctl.optics.labelled import placed_in
from labctl.optics.parameters import optics_from
from labctl.optics.quantities import detector_name
from labctl.tomography.effects import Effect
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Values

CHANGED = "changed"  # the cause of the effect
_CONVINCING = 3.0  # of log-evidence over an unchanged bench, which gives about one false report in a hundred scans
# No model is right to better than this share of a count. With millions of counts, what it gets wrong could otherwise
# pass for a large change that the state nearly hides.
_MODEL_ERROR = 0.007
_SIZES = (0.3, 8.0)  # of a change, in the spreads below. The largest is a dip that has been lost.
_EFFICIENCY_SPREAD, _OVERLAP_SPREAD = 0.05, 0.1  # as after peaking the fibres again, and as the dip wanders in a day
_WORTH_SAYING = 0.2  # of those. No check would confirm less.
_CLEAR = 3.0  # of a calibration's own errors. A smaller change may mean only that the calibration was a little out.
_LESSER = 0.2  # Beside one change, another that is under this share of it is not named.
_FAINTEST = 1e-5  # of its efficiency, for a detector that has gone dark

Group = tuple[Parameter, ...]  # values that change together, such as all the efficiencies


def follow_changes(fitted: StateFit, model: Positioned, errors: Mapping[str, float]) -> tuple[StateFit, list[str]]:
    """Return the fit with the likeliest change, if one is convincing and nothing else explains the counts better.

    ``errors`` are those of the calibration's values.
    """
    placed, sober = placed_in(fitted.rows, model), fitted.trusted_to(_MODEL_ERROR)
    unchanged = evidence.of_scatter(sober.spare_misfit(keep_physical=True), sober.dof + sober.pinned)
    weighed = []
    for groups in _candidates(model):
        flaw = Flaw(placed.effect(CHANGED, [each for group in groups for each in group]), CHANGED, _SIZES)
        weighed.append((screened(sober, flaw), flaw, groups))
    if not weighed:
        return fitted, []
    best, flaw, groups = max(weighed, key=lambda each: each[0].log)
    if best.log < unchanged.log + _CONVINCING:
        return fitted, []
    rivals = (each for each in possible_flaws(fitted.rows, placed) if each.effect.cause != "bell")
    if any(screened(sober, rival).log > best.log + RIVAL / 2 for rival in rivals):
        return fitted, []
    # A large change widens its own prior, which would otherwise hold it back and fail the fit test.
    changed = _Changed(fitted.rows, placed, flaw.of_size(max(best.size, 1)).parameters)
    try:
        refit, found = fitted.with_parameters(changed)
    except FAILED_FITS:
        return fitted, []
    effect = _at_one_rate(refit, changed.effect_at(found.array))
    return refit.holding(effect, found), _warnings(groups, found.values, errors)


def _at_one_rate(fitted: StateFit, shift: Effect) -> Effect:
    """Take out of a shift what it does to the sum of the counts, which the source's rate would take up.

    Counts cannot show a factor on all the efficiencies, so it stays as uncertain as its prior. A resample that drew
    that factor could be left with almost no light. For each row's operator E and each parameter θ, the slope becomes

        ∂E/∂θ − E · ∂ln(Σ signal)/∂θ.
    """
    of_sum = fitted.count_slopes(shift).sum(axis=0) / fitted.signal.sum()  # (parameters,)
    measured = fitted.rows.operators * fitted.rows.efficiency[:, None]  # (rows, coordinates)
    return replace(shift, slopes=shift.slopes - of_sum[:, None] * measured[:, None, :])


def _candidates(model: Positioned) -> list[list[Group]]:
    """List the changes that are worth weighing."""
    bench = model.bench
    candidates: list[list[Group]] = []
    has_second_detectors = len(bench.pairs) > 1  # Without them, an efficiency changes only the rate.
    if has_second_detectors:
        names = (detector_name(detector, "efficiency") for detector in bench.detectors)
        efficiencies = tuple(_efficiency(name, model.values[name]) for name in names)
        candidates.append([efficiencies])
    if model.has_bell_rows:
        rate, visibility, _ = model.of_bell_mode()
        # More than the splitter allows would empty a dark row that some other flaw has filled.
        fullest = max(optics_from(bench, model.values).splitter.contrast, visibility.centre)
        overlap = (replace(visibility, spread=_OVERLAP_SPREAD, high=fullest),)
        candidates += [[overlap], [(_efficiency(rate.name, rate.centre),)]]
        if has_second_detectors:
            candidates.append([efficiencies, overlap])
    return candidates


def _efficiency(name: str, calibrated: float) -> Parameter:
    return Parameter(name, calibrated, _EFFICIENCY_SPREAD * calibrated, low=_FAINTEST * calibrated)


@dataclass(frozen=True)
class _Changed:
    """The rows as the bench's own model gives them for other values, so that a change may be of any size."""

    rows: Measurements
    placed: Placed
    parameters: Sequence[Parameter]

    def rows_at(self, values: Array) -> Measurements:
        rows = self.rows.measuring(self.placed.operators(self._all_values(values)))
        # A plate's error moves a row's count in proportion to its efficiency.
        ratio = (rows.efficiency / self.rows.efficiency)[:, None, None]
        effects = (each if each.is_gain else replace(each, slopes=each.slopes * ratio) for each in rows.effects)
        return replace(rows, effects=tuple(effects))

    def effect_at(self, values: Array) -> Effect:
        slopes = self.placed.model.slopes(self.parameters, self._all_values(values))
        return replace(self.placed.shifting(self.parameters, slopes), cause=CHANGED)

    def _all_values(self, values: Array) -> dict[str, float]:
        names = (each.name for each in self.parameters)
        return self.placed.model.values | dict(zip(names, values.tolist(), strict=True))


def _warnings(groups: Sequence[Group], found: Values, errors: Mapping[str, float]) -> list[str]:
    if not (listed := [text for group in groups for text in _in_words(group, found, errors)]):
        return []
    return [
        f"These counts show that the bench has changed since the calibration, so the result uses new values: "
        f"{', '.join(listed)}. If the bench is still like that, run: labctl check --update"
    ]


def _in_words(group: Group, found: Values, errors: Mapping[str, float]) -> list[str]:
    """Name a group's largest changes, if any is worth saying."""
    before, now = np.array([(each.centre, found[each.name]) for each in group]).T
    if len(group) > 1:  # A factor on all the efficiencies is only a rate, so most are taken to have stayed.
        now = now / np.median(now / before)
    changes = np.abs(now - before)
    thresholds = [max(_WORTH_SAYING * each.spread, _CLEAR * errors.get(each.name, 0)) for each in group]
    if (changes <= thresholds).all():
        return []
    named = np.flatnonzero(changes >= _LESSER * changes.max())
    return [f"{group[n].name} from {before[n]:.3f} to {now[n]:.3f}" for n in named]
