"""A Bell test: S = E(a, b) + E(a, b′) + E(a′, b) − E(a′, b′).

Each E takes four settings, even with four detectors. Every detector then sees every outcome, so that unequal
efficiencies cancel.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.runs import RunModel
from labctl.bench.benchfile import Bench
from labctl.bench.readings import ACROSS
from labctl.optics.solve import prepare
from labctl.records.entries import Ledger, Step
from labctl.records.routines import BellErrors, BellTest, Curve
from labctl.routines.routine import PairCounts, Routine, analyser_ket
from labctl.sequencer.layout import Layout
from labctl.tomography import states
from labctl.tomography.operators import STOKES, Array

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


class Chsh(Routine):
    def steps(self, start: Mapping[str, float]) -> list[Step]:
        assert self.state
        layout = Layout(self.optics, prepare(self.optics, self.state, start))
        vectors, steps = best_settings(self.state, self.optics.bench)[0], list[Step]()
        # The four outcomes of one correlation stay together, so that a slow drift of the rate cancels.
        for number, (a, b) in enumerate(product(vectors[:2], vectors[2:])):
            kets = [np.kron(analyser_ket(i * a), analyser_ket(j * b)) for i, j in product((1, -1), repeat=2)]
            visits = [layout.visit(states.describe(ket), self.order.dwell_s or _DWELL_S) for ket in kets]
            here = steps[-1].positions if steps else start
            ordered = layout.shortest(visits, here, 0.2)
            labels = [visit.projector for visit in visits]
            steps += [
                replace(step, id=f"{number}.{labels.index(step.projector)}") for step in layout.steps(ordered, here)
            ]
        return steps

    def analyse(self, model: RunModel, ledger: Ledger, resamples: int) -> BellTest:
        assert self.state
        vectors, expected_s = best_settings(self.state, model.optics.bench)
        groups = [[ledger.points.get(f"{number}.{n}") for n in range(4)] for number in range(4)]
        whole = [PairCounts.of(model.optics, list(filter(None, group))) for group in groups if all(group)]
        raw = [found for each in whole if (found := self._correlation(each, 0 * each.background))]
        net = [found for each in whole if (found := self._correlation(each, each.background))]
        warnings, widening = [], 1.0
        if expected_s < 2 + 1e-6:
            warnings.append(
                f"With these analysers, even a perfect {self.state} cannot give more than {expected_s:.3f}."
            )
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
            violation = (s - 2) / error
            outcome = "is violated by" if violation > 3 else "is not clearly violated: S − 2 is"
            finding = f"S = {s:.3f} ± {error:.3f}. The bound of 2 {outcome} {violation:.1f} standard errors."
        values, spreads = [each[0] for each in raw], [each[1] for each in raw]
        return BellTest(
            **self.common(model, ledger),
            finding=finding,
            x_label="Settings: 1 is (a, b), 2 is (a, b′), 3 is (a′, b), 4 is (a′, b′)",
            y_label="Correlation E",
            curves=[Curve(name="E", x=[n + 1.0 for n in range(len(raw))], y=values, error=spreads)] if raw else [],
            warnings=warnings,
            s=s,
            net_s=net_s,
            violation=violation,
            expected_s=expected_s,
            settings=dict(zip(("a", "a′", "b", "b′"), (vectors.round(6) + 0.0).tolist(), strict=True)),
            errors=BellErrors(s=error, net_s=net_error),
            assumptions=_ASSUMPTIONS,
        )

    def _correlation(self, counts: PairCounts, background: Array) -> tuple[float, float, float, float] | None:
        """Return E and its error, then the sum of the four rates and its error."""
        totals = np.zeros((3, 4))
        for column, pair in enumerate(self.optics.bench.pairs):
            if pair in ACROSS:  # A second detector sees the opposite of its arm's setting.
                outcomes = np.arange(4) ^ ACROSS.index(pair)
                totals[:, outcomes] += np.array([counts.counts, background, counts.exposure_s])[:, :, column]
        seen, chance, exposure_s = totals
        if (seen - chance).sum() < _FEWEST_PAIRS:
            return None
        rates = (seen - chance) / exposure_s
        variances = np.maximum(seen, 1) / exposure_s**2 + (self.optics.flicker * rates) ** 2
        value = float(_AGREE @ rates / rates.sum())
        error = math.sqrt((_AGREE - value) ** 2 @ variances) / rates.sum()
        return value, float(error), float(rates.sum()), math.sqrt(variances.sum())


def _sum(correlations: list[tuple[float, float, float, float]], widening: float) -> tuple[float | None, float | None]:
    if len(correlations) < 4:
        return None, None
    values, errors = np.array(correlations).T[:2]
    return float(_SIGNS @ values), widening * float(np.linalg.norm(errors))
