"""The page of a self-calibration: the analysers before and after, the residuals, and each state's measures."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from labctl.calibration.learning import Learnt
from labctl.optics.labelled import bloch_vectors
from labctl.records.answers import SelfCalibration
from labctl.records.calibrationfile import LEARNT, Calibration
from labctl.views import formatting, verdicts
from labctl.views.drawing import BLUE, GREY, ORANGE, data_url
from labctl.views.figures import VIEW, draw_sphere
from labctl.views.pages import page

_MOST_POINTS = 3000


def self_calibration_page(result: SelfCalibration, learnt: Learnt, calibration: Calibration) -> str:
    return page(
        "selfcalibration.html",
        title=f"Self-calibration from {len(result.states)} states",
        caution=formatting.caution(result.origin),
        result=result,
        verdict=verdicts.learning_verdict(result),
        spheres=data_url(partial(_draw_spheres, learnt), result.origin),
        residuals=data_url(partial(_draw_residuals, learnt), result.origin),
        states=verdicts.learnt_rows(result),
        values=[["Quantity", "Value"], *verdicts.value_rows(calibration, LEARNT)] if result.confirmed else [],
    )


def _draw_spheres(learnt: Learnt, figure: Figure) -> None:
    figure.set_size_inches(7, 3.7)
    before, after = (
        bloch_vectors(np.vstack([fit.rows.operators[~fit.rows.bell] for fit in fits]))
        for fits in (learnt.before, learnt.after if learnt.confirmed else learnt.before)
    )
    for side, arm in enumerate("AB"):
        axes = figure.add_axes((0.5 * side, 0.08, 0.5, 0.84))
        draw_sphere(axes)
        moves = np.unique(np.hstack([before[:, side], after[:, side]]).round(3), axis=0)[:100]
        old, new = moves[:, :3] @ VIEW.T, moves[:, 3:] @ VIEW.T
        axes.plot([old[:, 0], new[:, 0]], [old[:, 1], new[:, 1]], color=ORANGE, lw=1)
        axes.plot(old[:, 0], old[:, 1], "o", ms=5, mfc="none", color=GREY, label="before")
        axes.plot(new[:, 0], new[:, 1], "o", ms=4, color=ORANGE, label="after")
        largest = np.degrees(np.linalg.norm(old - new, axis=1).max(initial=0))
        axes.set_title(f"Arm {arm}: moved by up to {largest:.1f}°")
    figure.legend(*axes.get_legend_handles_labels(), ncols=2, loc="lower center")


def _draw_residuals(learnt: Learnt, figure: Figure) -> None:
    axes = figure.add_axes((0.09, 0.2, 0.89, 0.7))
    labels = list(dict.fromkeys(label for fit in learnt.before for label in fit.rows.labels))
    place = {label: n for n, label in enumerate(labels)}
    for fits, name, colour, offset in (
        (learnt.before, "before", GREY, -0.17),
        (learnt.left_out, "after, each state left out", BLUE, 0.17),
    ):
        x = np.array([place[label] for fit in fits for label in fit.rows.labels])
        y = np.concatenate([fit.residuals for fit in fits])
        shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
        axes.plot(x[shown] + offset, y[shown], ".", ms=2.5, color=colour, label=name)
    axes.axhspan(-2, 2, color="#eeeeee", zorder=0)
    if len(labels) <= 60:
        axes.set_xticks(range(len(labels)), [label[:9] for label in labels], rotation=90, size=7)
    axes.set(ylabel="Residual (σ)", xlim=(-1, len(labels)))
    axes.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 0.99), markerscale=3)
