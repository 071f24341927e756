"""The functions of the Python API."""

from typing import Any

from labctl.records.keyed import Drawn


def _as_html(result: Any) -> str:
    from labctl.views.notebook import fragment  # matplotlib is slow to import

    return fragment(result)


Drawn.as_html = _as_html
