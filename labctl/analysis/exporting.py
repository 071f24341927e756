"""A source as its exports hold it: with all that was fitted, and with effects that fit into columns."""

from dataclasses import replace

import numpy as np

from labctl.analysis.estimate import fit_dataset, select
from labctl.analysis.statefit import StateFit
from labctl.errors import LabctlError
from labctl.records.dataset import Dataset
from labctl.tomography.effects import Effect, Use

_WORTH_A_COLUMN = 0.03  # standard errors of the counts, by which a doubt moves them


def as_fitted(dataset: Dataset) -> Dataset:
    """Take the fit into the rows' operators and efficiencies, and turn each effect into a gain."""
    rows = dataset.rows
    if not rows.effects and rows.gate is None:
        return dataset
    try:
        fitted, changes = fit_dataset(dataset, select(dataset, None)[0])
    except LabctlError:  # Counts that give no state have nothing to correct.
        return replace(dataset, rows=replace(rows, effects=(), gate=None, rate_spread=None))
    gains = (fitted.as_gain(each) for each in fitted.rows.effects)
    effects = [_in_few_columns(fitted, each) if each.use == Use.DOUBT else each for each in gains]
    corrected = replace(fitted.corrected, effects=tuple(each for each in effects if each.parameters))
    return replace(dataset, rows=corrected, fitted_gain=fitted.gain, warnings=(*dataset.warnings, *changes))


def _in_few_columns(fitted: StateFit, doubt: Effect) -> Effect:
    """Keep only the independent combinations that move these counts, which are no more than the rows."""
    if not doubt.parameters:
        return doubt
    in_errors = fitted.count_slopes(doubt) * doubt.spreads / np.sqrt(fitted.means + 1)[:, None]
    _, sizes, directions = np.linalg.svd(in_errors, full_matrices=False)
    return doubt.along(directions[sizes > _WORTH_A_COLUMN].T, Use.DOUBT)
