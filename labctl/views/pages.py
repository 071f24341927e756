"""Filling the HTML templates. Every value is escaped."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from labctl.version import VERSION


@cache
def _environment() -> Environment:
    loader = PackageLoader("labctl.views", "templates")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def page(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=VERSION, **values)
