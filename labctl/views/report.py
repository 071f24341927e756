"""The self-contained page of one reconstruction."""

from contextlib import suppress
from functools import partial

from labctl.analysis.comparison import Comparison, compare_protocols, possible_protocols
from labctl.analysis.estimate import FitSettings
from labctl.analysis.targets import Target
from labctl.errors import InputError
from labctl.records.dataset import Dataset
from labctl.records.result import Result
from labctl.tomography.operators import basis_of
from labctl.views import formatting, verdicts
from labctl.views.comparisons import draw_discs
from labctl.views.drawing import Drawing, data_url
from labctl.views.figures import figures_of
from labctl.views.pages import page
from labctl.views.terminal import comparison_rows

_MOST_ROWS = 500  # of counts listed on the page


def report_page(dataset: Dataset, result: Result) -> str:
    comparison = _comparison(dataset, result)
    return page(
        "report.html",
        title=dataset.name,
        caution=formatting.caution(dataset.origin),
        result=result,
        method=verdicts.METHOD_NAMES[result.method],
        images={
            name: data_url(drawing, dataset.origin) for name, drawing in _figures(dataset, result, comparison).items()
        },
        leading=verdicts.measure_rows(result, leading=True),
        figures=verdicts.leading_figures(result),
        verdict=verdicts.verdict(result),
        measures=verdicts.measure_rows(result, leading=False),
        facts=verdicts.fact_rows(result),
        elements=_elements(result),
        counts=_counts(dataset, result),
        comparison=comparison and (*comparison_rows(comparison), comparison.shared_data),
        details={"Source": dataset.name, "Origin": dataset.origin, **dataset.details},
    )


def report_figures(dataset: Dataset, result: Result) -> dict[str, Drawing]:
    return _figures(dataset, result, _comparison(dataset, result))


def _figures(dataset: Dataset, result: Result, comparison: Comparison | None) -> dict[str, Drawing]:
    return figures_of(dataset, result) | ({"discs": partial(draw_discs, [comparison])} if comparison else {})


def _comparison(dataset: Dataset, result: Result) -> Comparison | None:
    # The 36 local projectors hold three protocols, but someone who asked for one wants no comparison.
    if dataset.photons == 2 and len(dataset.protocols) != 1 and len(possible_protocols(dataset)) > 1:
        with suppress(InputError):  # A target that was given as numbers cannot be read from its name.
            return compare_protocols(
                dataset, FitSettings("linear", Target(result.target) if result.target else None, 0)
            )
        with suppress(InputError):
            return compare_protocols(dataset, FitSettings("linear", resamples=0))
    return None


def _elements(result: Result) -> dict[str, list[list[str]]]:
    if result.rho is None:
        return {}
    tables = {}
    for title, part in (("Re ρ", "real"), ("Im ρ", "imag")):
        values = getattr(result.rho, part).tolist()
        errors = getattr(result.errors.rho, part).tolist() if result.errors else [[None] * len(values)] * len(values)
        tables[title] = [[title, *basis_of(result.rho)]] + [
            [
                name,
                *(
                    formatting.with_error(value, error if error and error > 1e-12 else None)
                    for value, error in zip(*row, strict=True)
                ),
            ]
            for name, *row in zip(basis_of(result.rho), values, errors, strict=True)
        ]
    return tables


def _counts(dataset: Dataset, result: Result) -> list[list[str]]:
    if result.fit:
        rows = [["Projector", "Counts", "Fitted", "Residual (σ)"]]
        rows += [[r.projector, f"{r.counts:g}", f"{r.expected:.1f}", f"{r.residual:+.1f}"] for r in result.fit.rows]
    else:
        columns = zip(dataset.rows.labels, dataset.rows.counts, dataset.rows.seconds, strict=True)
        rows = [["Projector", "Counts", "Seconds"], *([label, f"{n:g}", f"{s:g}"] for label, n, s in columns)]
    return rows if len(rows) <= _MOST_ROWS else [*rows[:_MOST_ROWS], [f"and {len(rows) - _MOST_ROWS} more"]]
