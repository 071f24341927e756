"""A reconstruction as a notebook shows it."""

from functools import partial
from html import escape

from labctl.records.result import Result
from labctl.views.drawing import data_url
from labctl.views.figures import draw_matrix
from labctl.views.terminal import result_text


def fragment(result: Result) -> str:
    text = f"<pre>{escape(result_text(result))}</pre>"
    if result.rho is None:
        return text
    return f'<img src="{data_url(partial(draw_matrix, result.rho), result.origin)}" alt="The result">{text}'
