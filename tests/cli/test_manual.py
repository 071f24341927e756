"""The manual's examples, run as they are written."""

import re
import shlex
from pathlib import Path

from helpers import ROOT

import labctl


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_walk_through_and_then_the_campaign(cli):
    for line in "".join(blocks("walkthrough.md", "sh")).splitlines():
        words = shlex.split(line)[1:]
        cli(*words, *["--no-report"] * (words[0] in ("sweep", "fringes", "chsh", "run")))  # Other tests draw these.
    assert Path("figures/matrix.pdf").exists() and labctl.reconstruct("counts.csv", target="Phi+").fidelity > 0.97
    Path("night.yaml").write_text(blocks("campaigns.md", "yaml")[0])
    assert len(labctl.plan_campaign("night.yaml", bench="bench.yaml").timeline) == 30
