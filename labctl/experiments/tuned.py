"""The result of a tuning, from its journal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labctl.analysis.runs import RunModel
from labctl.analysis.shapes import Curve
from labctl.bench.benchfile import Bench
from labctl.experiments.routine import RoutineResult
from labctl.optics.solve import usable
from labctl.records.dataset import IN_FRAME
from labctl.records.entries import Ledger
from labctl.records.keyed import Keyed
from labctl.records.result import Result
from labctl.tomography.measures import MEASURES
from labctl.tuning import confirmation, maximising, solving
from labctl.tuning.lightpath import places_with_fibres
from labctl.tuning.stages import FitSummary
from labctl.views import tuning as words
from labctl.views.formatting import listed, with_error

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

_UNFINISHED = "The tuning is not finished, so the axes stand wherever it stopped."
_DIM_HZ = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class TuningErrors(Keyed):
    fidelity: float | None = None
    value: float | None = None
    before: float | None = None
    as_prepared: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuned(RoutineResult):
    """``value`` is what was tuned for, from fresh counts at the end, and ``before`` is what it was at the start."""

    measure: str  # fidelity, or whatever was maximised
    value: float | None = None
    before: float | None = None
    fidelity: float | None = None
    errors: TuningErrors
    moved: dict[str, list[float | None]]  # for each axis that was tuned, where it began and where it ended
    facts: list[list[str]]  # the same in words, and what was learnt
    # These are for a tuning to a target.
    as_prepared: float | None = None  # the fidelity that `--state` would have given without this tuning
    limit: str | None = None  # purity, entanglement or plates
    losses: dict[str, float] | None = None  # the fidelity that each of those costs
    in_frame: bool = False
    confirmation: Result | None = None  # the tomography at the end

    def rows(self) -> list[list[str]]:
        return [["Quantity", "Value"], *self.facts] if self.facts else []

    def draw(self, figure: "Figure") -> None:
        """Draw the way on the left. On the right is each axis's path or, with a model, how well that fits."""
        from labctl.views.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE

        way, *others = self.curves
        left, right = figure.add_axes((0.09, 0.16, 0.4, 0.72)), figure.add_axes((0.59, 0.16, 0.39, 0.72))
        left.errorbar(way.x[:-1], way.y[:-1], way.error[:-1], fmt="o-", ms=3, lw=0.8, color=BLUE, label=way.name)
        left.errorbar(way.x[-1], way.y[-1], way.error[-1], fmt="s", ms=5, color=ORANGE, label="fresh counts")
        left.set(xlabel=self.x_label, ylabel=self.y_label)
        left.locator_params(axis="x", integer=True)
        left.legend(ncols=2, loc="lower left", bbox_to_anchor=(-0.1, 1), columnspacing=1)
        for curve, colour in zip(others, (BLUE, GREEN, PURPLE, GREY), strict=False):
            right.plot(curve.x, curve.y, "o" if self.losses else ".-", ms=3, lw=0.8, color=colour, label=curve.name)
        if self.losses:
            right.axline((0, 0), slope=1, color=GREY, lw=0.6)
            right.set(xlabel="Pairs/s by the fitted model", ylabel="Pairs/s counted")
        else:
            right.set(xlabel=self.x_label, ylabel="Position, less that at the start")
        right.legend(ncols=2, loc="lower left", bbox_to_anchor=(-0.1, 1), columnspacing=1)


def to_target(run: RunModel, ledger: Ledger, common: dict[str, Any], resamples: int, kept_in: Path) -> Tuned:
    common |= {"measure": "fidelity", "x_label": "The settings that it went through, in turn", "y_label": "Fidelity"}
    if not (ended := solving.outcome(ledger)):
        return Tuned(**common, finding=_UNFINISHED, curves=[], errors=TuningErrors(), moved={}, facts=[])
    (last, is_confirmed), bench, target = ended, run.optics.bench, str(run.manifest.target)
    summary = last.summary
    assert summary
    points = [ledger.points[step.id] for step in last.steps]
    fresh = confirmation.result_of(RunModel(run.folder, frame=last.frame), ledger, points, target, resamples)
    assert fresh.fidelity is not None
    after = [fresh.fidelity, fresh.errors.fidelity if fresh.errors else None]
    before, prepared = summary.before, summary.as_prepared
    common["conditions"] |= {role: points[-1].read_back[role] for role in bench.preparers}
    common["warnings"] += [text for text in fresh.warnings if text not in common["warnings"]] + _doubts(
        summary, is_confirmed
    )
    common["notes"] = [f"What it has learnt is in {kept_in}.", *common["notes"]]
    if last.frame:
        common["notes"].insert(0, IN_FRAME)
    moved = _moved(run, last.positions)
    _, values = last.guesses[0]
    fibres = places_with_fibres(values)
    errors = dict(fresh.errors or {})
    facts = [[MEASURES[name], with_error(fresh[name], errors.get(name))] for name in ("purity", "concurrence")]
    facts += _moves_in_words(bench, moved)
    # The fit is sure of how the state is turned, but only the dark projectors of the fresh counts show its purity.
    losses = {"purity": max(1 - fresh.fidelity - sum(summary.losses.values()), 0.0), **summary.losses}
    motions = bench.motions
    at_limits = [
        role for role, x in last.positions.items() if any(motions[role].is_at(x, end) for end in usable(motions[role]))
    ]
    limits = words.limits(losses)
    if losses["purity"] < 2 * errors.get("fidelity", 0) or (fresh.fit and not fresh.fit.passed):
        limits = [name for name in limits if name != "purity"]
    finding = words.about_change(f"fidelity to {target}{' in the tuned frame' * bool(last.frame)}", before, after)
    finding += f" {words.about_limits(limits, losses, bench.preparers, at_limits)}"
    if "purity" in limits and not (run.calibration and "plates" in run.calibration.parts):
        finding += " But the analysers are not calibrated, which can also make light seem mixed."
    return Tuned(
        **common,
        finding=finding,
        curves=[
            _way("by the fitted model", [*filter(None, [before]), *summary.on_the_way, summary.at_the_end, after]),
            *_fits(ledger, summary),
        ],
        value=after[0],
        before=before.value if before else None,
        fidelity=after[0],
        errors=TuningErrors(
            fidelity=after[1],
            value=after[1],
            before=before.error if before else None,
            as_prepared=prepared.error if prepared else None,
        ),
        moved=moved,
        facts=facts + words.learnt_rows({**values, **last.frame}, summary.errors, fibres, "prep_hwp_a" in bench.axes),
        as_prepared=prepared.value if prepared else None,
        limit=next(iter(limits), None),
        losses=losses,
        in_frame=bool(last.frame),
        confirmation=fresh,
    )


def to_maximum(run: RunModel, ledger: Ledger, common: dict[str, Any], measure: str, axes: Sequence[str]) -> Tuned:
    bench, unit = run.optics.bench, "/s" * (measure == "rate")
    common |= {"measure": measure, "x_label": "Trial", "y_label": "Pairs/s" if unit else measure.capitalize()}
    if not (outcome := ledger.decisions.get(maximising.OUTCOME)):
        return Tuned(**common, finding=_UNFINISHED, curves=[], errors=TuningErrors(), moved={}, facts=[])
    before, after, ended = outcome["before"][:2], outcome["after"][:2], dict(zip(axes, outcome["place"], strict=True))
    finding = words.about_change(measure, before, after, unit)
    if outcome["place"] == outcome["began"]:
        finding = "Nowhere was clearly better, so the axes are back where they began. "
        if outcome.get("unknown"):
            finding = f"Nowhere was clearly better than the middle of the range of {listed(outcome['unknown'])}. "
        finding += words.about_change(measure, None, after, unit)
    if measure == "rate" and after[0] < _DIM_HZ:
        finding += " That is little. If the projector is a dark one for this state, give a bright one as --at."
    common["warnings"] += words.about_climb(measure, outcome)
    common["conditions"] |= ended
    trials = [value for key, value in ledger.decisions.items() if key.startswith(maximising.TRIAL)]
    numbers = [n + 1.0 for n in range(len(trials))]
    paths = [
        Curve(
            name=f"{role} ({bench.motions[role].unit})",
            x=numbers,
            y=[each["place"][n] - outcome["began"][n] for each in trials],
            error=[],
        )
        for n, role in enumerate(axes)
    ]
    return Tuned(
        **common,
        finding=finding,
        curves=[_way("on the way", [each["score"][:2] for each in trials]), *paths],
        value=after[0],
        before=before[0],
        fidelity=after[0] if measure == "fidelity" else None,
        errors=TuningErrors(value=after[1], before=before[1], fidelity=after[1] if measure == "fidelity" else None),
        moved=_moved(run, ended),
        facts=_moves_in_words(bench, _moved(run, ended)),
        in_frame=IN_FRAME in common["notes"],
    )


def _moved(run: RunModel, ended: Mapping[str, float]) -> dict[str, list[float | None]]:
    return {role: [run.known_at_start().get(role), x] for role, x in ended.items()}


def _moves_in_words(bench: Bench, moved: Mapping[str, Sequence[float | None]]) -> list[list[str]]:
    show = {role: motion.show for role, motion in bench.motions.items()}
    return [
        [role, show[role](end) + (f", from {show[role](began)}" if began is not None else "")]
        for role, (began, end) in moved.items()
    ]


def _way(name: str, scores: Sequence[Sequence[Any]]) -> Curve:
    x = [n + 1.0 for n in range(len(scores))]
    return Curve(name=name, x=x, y=[value for value, _ in scores], error=[error or 0.0 for _, error in scores])


def _fits(ledger: Ledger, summary: FitSummary) -> list[Curve]:
    """Return the rates that were counted against those that were fitted, for each kind of stage."""
    found: dict[str, Curve] = {}
    for step, mean in summary.fitted_counts.items():
        if point := ledger.points.get(step):
            curve = found.setdefault(point.step.label, Curve(name=point.step.label, x=[], y=[], error=[]))
            curve.x.append(mean / point.seconds)
            curve.y.append(point.reading.coincidences / point.seconds)
    return list(found.values())


def _doubts(summary: FitSummary, is_confirmed: bool) -> list[str]:
    found = []
    if not is_confirmed:
        found.append(
            f"The fresh counts fall short of the {summary.at_the_end.value:.3f} that was solved for, as they did the "
            "first time. The fibres may change faster than a tuning takes, or the analysers may need labctl calibrate."
        )
    if summary.is_poor:
        found.append(
            "The counts do not follow the model of the source, fibres and plates, so the setting may not be the best, "
            "and other states will be worse. The purity may be better than it seems. "
            "Check that the light is steady and the analysers are calibrated."
        )
    elif not summary.is_settled:
        found.append(
            f"It ended with about {summary.left_to_gain:.4f} of fidelity still to gain. A longer --dwell finds more, "
            "unless the analysers need labctl calibrate."
        )
    return found
