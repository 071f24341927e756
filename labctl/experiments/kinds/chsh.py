"""Test Bell's inequality at the state's best settings.

S = E(a, b) + E(a, b′) + E(a′, b) − E(a′, b′), and local realism allows it to lie between −2 and 2.
Each E takes four settings, even with four detectors. Every detector then sees every outcome, so that unequal
efficiencies cancel.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.estimate import FitSettings
from labctl.analysis.pointarrays import PairCounts
from labctl.analysis.runs import RunModel
from labctl.analysis.shapes import Curve
from labctl.bench.benchfile import Bench
from labctl.bench.readings import ACROSS
from labctl.experiments.base import Draft
from labctl.experiments.routine import Routine, RoutineResult
from labctl.experiments.setup import Setup
from labctl.optics.model import Optics
from labctl.optics.preparing import prepare
from labctl.records.entries import Ledger, Step
from labctl.records.keyed import Keyed
from labctl.sequencer.layout import Layout
from labctl.tomography import states
from labctl.tomography.operators import STOKES, Array
from labctl.views.formatting import with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DWELL_S = 5.0
_SIGNS = np.array([1, 1, 1, -1])  # of the four correlations in S
_AGREE = np.array([1, -1, -1, 1])  # of the outcomes ++, +−, −+ and −−
_FEWEST_PAIRS = 20  # in each correlation, for its error to mean anything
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
    expected_s: float  # for the target, if it were perfect
    settings: dict[str, list[float]]  # Stokes vectors: H − V, D − A, R − L
    errors: BellErrors
    assumptions: list[str]

    def rows(self) -> list[list[str]]:
        rows = [["Quantity", "Value"], [f"S of a perfect {self.target}", f"{self.expected_s:.4f}"]]
        if self.net_s is not None:
            rows.append(["S without accidentals", with_error(self.net_s, self.errors.net_s)])
        for name, vector in self.settings.items():
            rows.append([f"{name} (H − V, D − A, R − L)", " ".join(f"{x:+.3f}" for x in vector)])
        return rows

    def draw(self, figure: "Figure") -> None:
        super().draw(figure)
        figure.axes[0].axhline(0, color="#cccccc", lw=0.8)
        figure.axes[0].set(xticks=[1, 2, 3, 4], xlim=(0.5, 4.5), ylim=(-1.05, 1.05))


def analyser_ket(stokes: Array) -> Array:
    """Return the polarization with the Stokes vector (H − V, D − A, R − L)."""
    h, d, r = stokes
    ket = np.linalg.eigh(np.array([[h, d + 1j * r], [d - 1j * r, -h]]))[1][:, 1]
    return np.asarray(ket * np.exp(-1j * np.angle(ket[np.abs(ket).argmax()])))


def best_settings(state: str, bench: Bench) -> tuple[Array, float]:
    """Return the Stokes vectors of a, a′, b and b′, and their S, by the Horodeckis' construction."""
    ket = states.parse(state)
    correlations = np.array([[(ket.conj() @ np.kron(a, b) @ ket).real for b in STOKES] for a in STOKES])
    # Without a quarter-wave plate an arm sees only linear polarization, which is also preferred where it is as good.
    reach = [3 if f"qwp_{arm}" in bench.axes else 2 for arm in "ab"]
    found = []
    for size_a, size_b in ((2, 2), reach):
        left, weights, right = np.linalg.svd(correlations[:size_a, :size_b].round(12))
        a, b = np.pad(left.T[:2], [(0, 0), (0, 3 - size_a)]), np.pad(right[:2], [(0, 0), (0, 3 - size_b)])
        angle = math.atan2(weights[1], weights[0])
        along, across = math.cos(angle) * b[0], math.sin(angle) * b[1]
        found.append((np.array([*a, along + across, along - across]), 2 * math.hypot(*weights[:2])))
    return max(found, key=lambda each: round(each[1], 6))


@dataclass(frozen=True, kw_only=True)
class Chsh(Routine[BellTest]):
    """Measure S at the best settings for the target that the bench can reach."""

    def draft(self, setup: Setup) -> Draft:
        expected = setup.simulated_state or setup.bench.layout.source_state or "Phi+"
        return Routine.draft(self.aimed(setup, otherwise=expected), setup)

    def steps(self, setup: Setup, start: Mapping[str, float]) -> list[Step]:
        assert self.target
        layout = Layout(setup.optics, prepare(setup.optics, self.state))
        vectors, steps = best_settings(self.target, setup.bench)[0], list[Step]()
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
        target, common = run.manifest.target, self.common(run, ledger)
        assert target
        vectors, expected_s = best_settings(target, run.optics.bench)
        groups = [[ledger.points.get(f"{number}.{n}") for n in range(4)] for number in range(4)]
        whole = [PairCounts.of(run.optics, list(filter(None, group))) for group in groups if all(group)]
        raw = [found for each in whole if (found := _correlation(run.optics, each, 0 * each.background))]
        net = [found for each in whole if (found := _correlation(run.optics, each, each.background))]
        warnings, widening = common["warnings"], 1.0
        if expected_s < 2 + 1e-6:
            warnings.append(f"With these analysers, even a perfect {target} cannot give more than {expected_s:.3f}.")
        if len(raw) == 4:
            # Each correlation's four counts add up to the rate, whatever the state.
            rates, errors = np.array(raw).T[2:]
            misfit = float((((rates - np.average(rates, weights=errors**-2)) / errors) ** 2).sum())
            if chdtrc(3, misfit) < 0.01:
                widening = math.sqrt(misfit / 3)
                warnings.append(
                    f"The rate differs by {np.ptp(rates) / rates.mean():.1%} between the four correlations, which can "
                    f"bias S. Its error was made {widening:.1f} times larger. Steady the source, or calibrate."
                )
        (s, error), (net_s, net_error) = _sum(raw, widening), _sum(net, widening)
        violation, finding = None, "There are too few counts for S."
        if s is not None and error:
            violation = (abs(s) - 2) / error
            outcome = "is violated by" if violation > 3 else "is not clearly violated: |S| − 2 is"
            finding = f"S = {s:.3f} ± {error:.3f}. The bound of 2 {outcome} {violation:.1f} standard errors."
        values, spreads = [each[0] for each in raw], [each[1] for each in raw]
        return BellTest(
            **common,
            finding=finding,
            x_label="Settings: 1 is (a, b), 2 is (a, b′), 3 is (a′, b), 4 is (a′, b′)",
            y_label="Correlation E",
            curves=[Curve(name="E", x=[n + 1.0 for n in range(len(raw))], y=values, error=spreads)] if raw else [],
            s=s,
            net_s=net_s,
            violation=violation,
            expected_s=expected_s,
            settings=dict(zip(("a", "a′", "b", "b′"), (vectors.round(6) + 0.0).tolist(), strict=True)),
            errors=BellErrors(s=error, net_s=net_error),
            assumptions=_ASSUMPTIONS,
        )


def _correlation(optics: Optics, counts: PairCounts, background: Array) -> tuple[float, float, float, float] | None:
    """Return E and its error, then the sum of the four rates and its error."""
    totals = np.zeros((3, 4))
    for column, pair in enumerate(optics.bench.pairs):
        if pair in ACROSS:  # A second detector sees the opposite of its arm's setting.
            outcomes = np.arange(4) ^ ACROSS.index(pair)
            totals[:, outcomes] += np.array([counts.counts, background, counts.exposure_s])[:, :, column]
    seen, chance, exposure_s = totals
    if (seen - chance).sum() < _FEWEST_PAIRS:
        return None
    rates = (seen - chance) / exposure_s
    variances = np.maximum(seen, 1) / exposure_s**2 + (optics.pair_scatter * rates) ** 2
    value = float(_AGREE @ rates / rates.sum())
    error = math.sqrt((_AGREE - value) ** 2 @ variances) / rates.sum()
    return value, float(error), float(rates.sum()), math.sqrt(variances.sum())


def _sum(correlations: list[tuple[float, float, float, float]], widening: float) -> tuple[float | None, float | None]:
    if len(correlations) < 4:
        return None, None
    values, errors = np.array(correlations).T[:2]
    return float(_SIGNS @ values), widening * float(np.linalg.norm(errors))
