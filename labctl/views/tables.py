"""A table of a report."""

from typing import NamedTuple


class Table(NamedTuple):
    title: str
    rows: list[list[str]]  # under a row of headings
    remark: str = ""  # how to read it
