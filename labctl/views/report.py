"""The self-contained page of one reconstruction."""

from contextlib import suppress
from functools import partial

from labctl.analysis.comparison import Comparison, compare_protocols, possible_protocols
from labctl.analysis.estimate import Options
from labctl.analysis.targets import Target
from labctl.errors import InputError
from labctl.records.result import Result
from labctl.records.source import Source
from labctl.tomography.operators import basis_of
from labctl.views import words
from labctl.views.comparisons import draw_discs
from labctl.views.drawing import Drawing, data_url
from labctl.views.figures import figures_of
from labctl.views.pages import page
from labctl.views.terminal import comparison_rows

_MOST_ROWS = 500  # of counts listed on the page


def report_page(source: Source, result: Result) -> str:
    comparison = _comparison(source, result)
    return page(
        "report.html",
        title=source.name,
        caution=words.caution(source.origin),
        result=result,
        method=words.METHOD_NAMES[result.method],
        images={
            name: data_url(drawing, source.origin) for name, drawing in _figures(source, result, comparison).items()
        },
        leading=words.measure_rows(result, leading=True),
        verdict=words.verdict(result),
        measures=words.measure_rows(result, leading=False),
        facts=words.fact_rows(result),
        elements=_elements(result),
        counts=_counts(source, result),
        comparison=comparison and (*comparison_rows(comparison), comparison.shared_data),
        details={"Source": source.name, "Origin": source.origin, **source.details},
    )


def report_figures(source: Source, result: Result) -> dict[str, Drawing]:
    return _figures(source, result, _comparison(source, result))


def _figures(source: Source, result: Result, comparison: Comparison | None) -> dict[str, Drawing]:
    return figures_of(source, result) | ({"discs": partial(draw_discs, [comparison])} if comparison else {})


def _comparison(source: Source, result: Result) -> Comparison | None:
    # The 36 local projectors hold three protocols, but someone who asked for one wants no comparison.
    if source.photons == 2 and len(source.protocols) != 1 and len(possible_protocols(source)) > 1:
        with suppress(InputError):  # A target that was given as numbers cannot be read from its name.
            return compare_protocols(source, Options("linear", Target(result.target) if result.target else None, 0))
        with suppress(InputError):
            return compare_protocols(source, Options("linear", resamples=0))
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
                    words.with_error(value, error if error and error > 1e-12 else None)
                    for value, error in zip(*row, strict=True)
                ),
            ]
            for name, *row in zip(basis_of(result.rho), values, errors, strict=True)
        ]
    return tables


def _counts(source: Source, result: Result) -> list[list[str]]:
    if result.fit:
        rows = [["Projector", "Counts", "Fitted", "Residual (σ)"]]
        rows += [[r.projector, f"{r.counts:g}", f"{r.expected:.1f}", f"{r.residual:+.1f}"] for r in result.fit.rows]
    else:
        columns = zip(source.rows.labels, source.rows.counts, source.rows.seconds, strict=True)
        rows = [["Projector", "Counts", "Seconds"], *([label, f"{n:g}", f"{s:g}"] for label, n, s in columns)]
    return rows if len(rows) <= _MOST_ROWS else [*rows[:_MOST_ROWS], [f"and {len(rows) - _MOST_ROWS} more"]]
