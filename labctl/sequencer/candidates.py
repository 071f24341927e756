"""The settings among which a scan chooses where to count next: those that it has taken, and random ones."""

from collections.abc import Sequence

import numpy as np

from labctl.optics.solve import random_settings
from labctl.records.entries import Point
from labctl.sequencer.layout import Layout, Visit
from labctl.tomography import states


class Candidates:
    def __init__(self, layout: Layout, points: Sequence[Point], untried: int, seed: int) -> None:
        optics, bench = layout.optics, layout.optics.bench
        taken = list({point.step.projector: point.step for point in points}.values())
        drawn = random_settings(optics, bench.analysers, untried, seed, digits=1)
        self._layout, self._labels = layout, [step.projector for step in taken]
        self._settings = np.vstack([[[step.positions[role] for role in bench.analysers] for step in taken], drawn])
        drawn_bell = (np.arange(len(drawn)) % 2 == 1) & bench.has_bell_mode
        self._bell = np.concatenate([[step.mode == "bell" for step in taken], drawn_bell])
        at = dict(zip(bench.analysers, self._settings.T, strict=True)) | optics.modes_at(self._bell)
        self.operators = optics.operators(at, self._bell).pairs

    def visit(self, number: int, dwell_s: float) -> Visit:
        layout = self._layout
        if number < len(self._labels):
            return layout.visit(self._labels[number], dwell_s)
        setting, mode = self._settings[number], "bell" if self._bell[number] else "local"
        label = states.describe(
            layout.solver.made(mode, dict(zip(layout.optics.bench.analysers, setting, strict=True)))
        )
        return Visit(label, mode, dwell_s, layout.options(mode, setting[None]))
