"""A result as a notebook shows it."""

from functools import partial
from html import escape

from labctl.records.result import Result
from labctl.records.routines import RoutineResult
from labctl.views.drawing import data_url
from labctl.views.figures import draw_matrix
from labctl.views.routines import draw_curves, routine_text
from labctl.views.terminal import result_text


def fragment(result: Result | RoutineResult) -> str:
    if isinstance(result, RoutineResult):
        text, drawing = routine_text(result), partial(draw_curves, result)
    elif result.rho is None:
        return f"<pre>{escape(result_text(result))}</pre>"
    else:
        text, drawing = result_text(result), partial(draw_matrix, result.rho)
    return f'<img src="{data_url(drawing, result.origin)}" alt="The result"><pre>{escape(text)}</pre>'
