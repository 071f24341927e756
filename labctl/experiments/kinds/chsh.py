"""Test Bell's inequality at the state's best settings.

S = E(a, b) + E(a, b′) + E(a′, b) − E(a′, b′), and local realism allows it to lie between −2 and 2.
Each E takes four settings, even with four detectors. Every detector then sees every outcome, so that unequal
efficiencies cancel.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.arranging import bell_settings
from labctl.analysis.correlations import (
    Analyser,
    Correlation,
    Measured,
    Outcomes,
    SettingCounts,
    analysers_of,
    bell_sum,
    correlation,
    is_beyond_quantum,
    outcomes_of,
)
from labctl.analysis.estimate import FitSettings
from labctl.analysis.pointarrays import PairCounts
from labctl.analysis.runs import RunModel
from labctl.analysis.shapes import Curve
from labctl.bench.benchfile import Bench
from labctl.bench.readings import ACROSS
from labctl.experiments.base import Draft
from labctl.experiments.routine import Routine, RoutineResult, common_of
from labctl.experiments.setup import Setup
from labctl.optics.model import Optics
from labctl.optics.preparing import prepare
from labctl.records.entries import Ledger, Step
from labctl.records.keyed import Keyed
from labctl.records.routinecounts import RoutineCounts
from labctl.sequencer.layout import Layout
from labctl.tomography import states
from labctl.tomography.operators import STOKES, Array
from labctl.views import chsh as view
from labctl.views.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DWELL_S = 5.0
_SETTINGS = ("a", "a′", "b", "b′")
_CORRELATIONS = list(product(_SETTINGS[:2], _SETTINGS[2:]))  # in the order of S
_OUTCOME_NAMES = [", ".join(each) for a, b in _CORRELATIONS for each in product((a, f"{a}⊥"), (b, f"{b}⊥"))]
_CLEAR = 3  # standard errors, for a violation
_ASSUMPTIONS = [
    "Fair sampling: the pairs that are detected are typical of all. The detection loophole is open.",
    "Neither photon can depend on the other's setting, which is fixed long before. The locality loophole is open.",
    "The source's state and rate, and the detectors' efficiencies, are the same at all 16 settings.",
    "S is from the raw counts. The net value also assumes that the accidentals are as the singles and the window say.",
]


@dataclass(frozen=True, kw_only=True, eq=False)
class BellErrors(Keyed):
    s: float | None
    net_s: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class BellTest(RoutineResult):
    """S is from the raw counts. Values are None until all the settings are counted."""

    s: float | None
    net_s: float | None  # with accidentals removed
    violation: float | None  # |S| − 2, in standard errors
    expected_s: float | None  # for the target, if there is one and it were perfect
    settings: dict[str, list[float]]  # Stokes vectors: H − V, D − A, R − L
    angles: dict[str, Analyser]  # the same settings
    correlations: list[Correlation]  # the four E, in the order of S
    counts: list[SettingCounts]  # of those of the 16 settings that were counted
    errors: BellErrors
    assumptions: list[str]

    @property
    def is_good_news(self) -> bool:
        return super().is_good_news and (self.violation or 0) > _CLEAR

    def rows(self) -> list[list[str]]:
        perfect = f"A perfect {self.target if len(self.target or '') <= 10 else 'target'}"
        values = view.measured(self.s, self.errors.s), view.measured(self.net_s, self.errors.net_s)
        rows = [
            ["Quantity", "Analyser A", "Analyser B", "Measured", "Without accidentals", perfect],
            *(view.correlation_row(each, self.angles) for each in self.correlations),
            ["S", "", "", *values, view.expected(self.expected_s)],
        ]
        return rows if self.target else [row[:-1] for row in rows]

    def tables(self) -> list[Table]:
        correlations = Table("The four correlations", self.rows(), view.about_correlations(self.angles))
        return [correlations, view.counts_table(self.counts)] if self.counts else [correlations]

    def draw(self, figure: "Figure") -> None:
        view.draw_correlations(figure.add_axes((0.09, 0.18, 0.58, 0.7)), self.correlations, self.angles)
        view.draw_bounds(figure.add_axes((0.76, 0.18, 0.14, 0.7)), self.s, self.errors.s)


def analyser_ket(stokes: Array) -> Array:
    """Return the polarization with the Stokes vector (H − V, D − A, R − L)."""
    h, d, r = stokes
    ket = np.linalg.eigh(np.array([[h, d + 1j * r], [d - 1j * r, -h]]))[1][:, 1]
    return np.asarray(ket * np.exp(-1j * np.angle(ket[np.abs(ket).argmax()])))


def spin_correlations(state: str) -> Array:
    """Return T, with Tᵢⱼ = ⟨σᵢ ⊗ σⱼ⟩. Analysers with the Stokes vectors a and b then give E = a · T b."""
    ket = states.parse(state)
    return np.array([[(ket.conj() @ np.kron(a, b) @ ket).real for b in STOKES] for a in STOKES])


def best_settings(state: str, bench: Bench) -> Array:
    """Return the Stokes vectors of a, a′, b and b′ that give the largest S, by the Horodeckis' construction."""
    correlations = spin_correlations(state)
    # Without a quarter-wave plate an arm sees only linear polarization, which is also preferred where it is as good.
    reach = [3 if f"qwp_{arm}" in bench.axes else 2 for arm in "ab"]
    found = []
    for size_a, size_b in ((2, 2), reach):
        left, weights, right = np.linalg.svd(correlations[:size_a, :size_b].round(12))
        a, b = np.pad(left.T[:2], [(0, 0), (0, 3 - size_a)]), np.pad(right[:2], [(0, 0), (0, 3 - size_b)])
        angle = math.atan2(weights[1], weights[0])
        along, across = math.cos(angle) * b[0], math.sin(angle) * b[1]
        found.append((np.array([*a, along + across, along - across]), 2 * math.hypot(*weights[:2])))
    return max(found, key=lambda each: round(each[1], 6))[0]


@dataclass(frozen=True, kw_only=True)
class Chsh(Routine[BellTest]):
    """Measure S at the best settings for the target that the bench can reach."""

    def draft(self, setup: Setup) -> Draft:
        expected = setup.simulated_state or setup.bench.layout.source_state or "Phi+"
        return Routine.draft(self.aimed(setup, otherwise=expected), setup)

    def steps(self, setup: Setup, start: Mapping[str, float]) -> list[Step]:
        assert self.target
        layout = Layout(setup.optics, prepare(setup.optics, self.state))
        vectors, steps = best_settings(self.target, setup.bench), list[Step]()
        # The four outcomes of one correlation stay together, so that a slow drift of the rate cancels.
        for number, (a, b) in enumerate(product(vectors[:2], vectors[2:])):
            kets = [np.kron(analyser_ket(i * a), analyser_ket(j * b)) for i, j in product((1, -1), repeat=2)]
            visits = [layout.visit(states.describe(ket), self.dwell or _DWELL_S) for ket in kets]
            here = steps[-1].positions if steps else start
            ordered = layout.shortest(visits, here, 0.2)
            projectors = [visit.projector for visit in visits]
            for step in layout.steps(ordered, here):
                outcome = projectors.index(step.projector)
                steps.append(replace(step, id=f"{number}.{outcome}", label=states.by_angles(step.projector)))
        return steps

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> BellTest:
        assert run.manifest.target
        vectors = best_settings(run.manifest.target, run.optics.bench)
        outcomes = [_outcomes(run.optics, ledger, number) for number in range(4)]
        return _bell_test(self.common(run, ledger), vectors, outcomes, _counts(run.optics, ledger))


def bell_test_of(table: RoutineCounts, target: str | None) -> BellTest:
    """Analyse a lab's own table as a run is."""
    found, common = bell_settings(table), common_of(table, "chsh", target)
    common["notes"].append(
        "The settings were named a, a′, b and b′ so that S is largest. The bound holds for any naming."
    )
    if found.rows_used < len(table.counts):
        common["notes"].append(f"{found.rows_used} of the {len(table.counts)} counts are at these settings.")
    counts, doubled = list[SettingCounts](), np.radians(2 * np.array(found.angles_deg))
    for (a, b), outcomes in zip(product(found.angles_deg[:2], found.angles_deg[2:]), found.outcomes, strict=True):
        for n, turns in enumerate(product((0, 90), repeat=2)):
            first, second = (Analyser(angle_deg=float(at % 180), ellipticity_deg=0.0) for at in np.add((a, b), turns))
            counts.append(
                SettingCounts(
                    setting=_OUTCOME_NAMES[len(counts)],
                    a=first,
                    b=second,
                    seconds=float(outcomes.exposure_s[n]),
                    coincidences={"A-B": float(outcomes.counts[n])},
                    accidentals={"A-B": float(outcomes.background[n])},
                )
            )
    vectors = np.column_stack([np.cos(doubled), np.sin(doubled), 0 * doubled])
    return _bell_test(common, vectors, found.outcomes, counts)


def _bell_test(
    common: dict[str, Any], vectors: Array, outcomes: Sequence[Outcomes | None], counts: list[SettingCounts]
) -> BellTest:
    """``vectors`` are the Stokes vectors of a, a′, b and b′. A correlation that is not yet counted has no outcomes."""
    stokes, target = dict(zip(_SETTINGS, vectors, strict=True)), common["target"]
    expected: list[float | None] = [None] * 4
    expected_s = None
    if target:
        ideal = [float(stokes[a] @ spin_correlations(target) @ stokes[b]) for a, b in _CORRELATIONS]
        expected, expected_s = [round(each, 9) + 0.0 for each in ideal], sum(ideal[:3]) - ideal[3]
        if abs(expected_s) < 2 + 1e-6:
            common["warnings"].append(
                f"With these analysers, even a perfect {target} cannot give more than {abs(expected_s):.3f}."
            )
    raw = [each and correlation(each.raw) for each in outcomes]
    net = [each and correlation(each) for each in outcomes]
    widening, unsteady = _unsteadiness(raw)
    common["warnings"] += unsteady
    raw, net = ([each and each.widened(widening) for each in four] for four in (raw, net))
    (s, error), (net_s, net_error) = bell_sum(raw), bell_sum(net)
    violation = (abs(s) - 2) / error if s is not None and error else None
    if is_beyond_quantum(s, error):
        common["warnings"].append(
            "No quantum state gives an S above 2.828, so this one may be wrong. Check that the counts are raw counts "
            "and not rates, and that the source was steady."
        )
    elif is_beyond_quantum(net_s, net_error):
        common["warnings"].append(
            "No quantum state gives an S above 2.828, so the value without accidentals may be wrong. Check the "
            "window and the dwell, and their units."
        )
    return BellTest(
        **common,
        finding=_finding(s, error, violation, len(counts)),
        x_label="Settings: 1 is (a, b), 2 is (a, b′), 3 is (a′, b), 4 is (a′, b′)",
        y_label="Correlation E",
        curves=_curves(raw),
        s=s,
        net_s=net_s,
        violation=violation,
        expected_s=expected_s,
        settings={name: (vector.round(6) + 0.0).tolist() for name, vector in stokes.items()},
        angles={name: _analyser(vector) for name, vector in stokes.items()},
        correlations=[
            Correlation(
                a=a,
                b=b,
                value=whole and whole.value,
                error=whole and whole.error,
                net_value=above and above.value,
                net_error=above and above.error,
                expected=perfect,
            )
            for (a, b), whole, above, perfect in zip(_CORRELATIONS, raw, net, expected, strict=True)
        ],
        counts=counts,
        errors=BellErrors(s=error, net_s=net_error),
        assumptions=_ASSUMPTIONS,
    )


def _analyser(stokes: Array) -> Analyser:
    ket = analyser_ket(stokes)
    return analysers_of(states.describe(np.kron(ket, ket)))[0]


def _outcomes(optics: Optics, ledger: Ledger, number: int) -> Outcomes | None:
    points = [point for outcome in range(4) if (point := ledger.points.get(f"{number}.{outcome}"))]
    return outcomes_of(optics, PairCounts.of(optics, points)) if len(points) == 4 else None


def _unsteadiness(raw: Sequence[Measured | None]) -> tuple[float, list[str]]:
    """Return by how much to widen the errors, and why. Each correlation's four counts should add up to one rate."""
    if not all(raw):
        return 1.0, []
    rates, errors = np.array(raw).T[2:]
    misfit = float((((rates - np.average(rates, weights=errors**-2)) / errors) ** 2).sum())
    if chdtrc(3, misfit) >= 0.01:
        return 1.0, []
    widening = math.sqrt(misfit / 3)
    return widening, [
        f"The rate differs by {np.ptp(rates) / rates.mean():.1%} between the four correlations, which can "
        f"bias S. Its error was made {widening:.1f} times larger. Steady the source, or calibrate."
    ]


def _counts(optics: Optics, ledger: Ledger) -> list[SettingCounts]:
    names = {f"{n // 4}.{n % 4}": name for n, name in enumerate(_OUTCOME_NAMES)}
    if not (taken := {name: ledger.points[step] for step, name in names.items() if step in ledger.points}):
        return []
    counted, found = PairCounts.of(optics, list(taken.values())), []
    across = {pair: column for column, pair in enumerate(optics.bench.pairs) if pair in ACROSS}
    for (name, point), seen, chance in zip(taken.items(), counted.counts, counted.background, strict=True):
        a, b = analysers_of(point.step.projector)
        coincidences, accidentals = ({pair: float(row[n]) for pair, n in across.items()} for row in (seen, chance))
        found.append(
            SettingCounts(
                setting=name, a=a, b=b, seconds=point.seconds, coincidences=coincidences, accidentals=accidentals
            )
        )
    return found


def _curves(raw: Sequence[Measured | None]) -> list[Curve]:
    known = {float(number): each for number, each in enumerate(raw, 1) if each}
    values, errors = [each.value for each in known.values()], [each.error for each in known.values()]
    return [Curve(name="E", x=list(known), y=values, error=errors)] if known else []


def _finding(s: float | None, error: float | None, violation: float | None, counted: int) -> str:
    if counted < 16:
        return f"There is no S yet, with {counted} of the 16 settings counted."
    if violation is None:
        return "There are too few counts for S."
    outcome = "is violated by" if violation > _CLEAR else "is not clearly violated: |S| − 2 is"
    return f"S = {s:.3f} ± {error:.3f}. The bound of 2 {outcome} {violation:.1f} standard errors."
