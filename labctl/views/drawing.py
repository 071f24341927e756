"""What all figures share: their style, and how they become files."""

import base64
import io
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from labctl.errors import choose
from labctl.files.durable import write_file
from labctl.views.formatting import caution

FORMATS = ("pdf", "svg", "png")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#666666"

Drawing = Callable[[Figure], None]

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.hashsalt": "labctl",
    "text.parse_math": False,  # A dollar sign in a user's text is a dollar sign.
}
_LOCK = threading.Lock()  # Matplotlib's settings are global.


def render(drawing: Drawing, kind: str, origin: str) -> bytes:
    image = io.BytesIO()
    with _LOCK, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(7, 3.4))
        drawing(figure)
        figure.text(0.995, 0.995, caution(origin), ha="right", va="top", color=RED, size=7)
        figure.savefig(image, format=kind, dpi=300)
        figure.clear()  # Its cycles would otherwise wait for the collector, all night.
    return image.getvalue()


def data_url(drawing: Drawing, origin: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(render(drawing, "svg", origin)).decode()


def figure_format(path: Path) -> str:
    return choose("figure format", path.suffix.lstrip("."), FORMATS)


def save(drawing: Drawing, path: Path, origin: str) -> None:
    write_file(path, render(drawing, figure_format(path), origin))
