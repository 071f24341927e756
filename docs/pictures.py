"""Draw the README's pictures from the simulator: python docs/pictures.py. It needs the dev extra and Chromium."""

import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import labctl

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent / "tests"))
browsing = import_module("browsing")

with tempfile.TemporaryDirectory() as scratch, chdir(scratch), browsing.browser() as chromium:
    result = labctl.run("optimal", simulate=True, state="DL+iAR", mix=0.03, seed=1)
    page = chromium.new_page(viewport={"width": 900, "height": 790})
    page.goto((result.folder / "report.html").resolve().as_uri())
    page.screenshot(path=DOCS / "report.png")
    with browsing.console(bench="thorlabs", simulate=True, speed=8, seed=1) as link:
        page = chromium.new_page(viewport={"width": 1200, "height": 1220})
        page.goto(link)
        page.select_option("[name=task]", "fringes")
        page.fill("[name=dwell]", "0.5")
        page.click("#start button")
        page.get_by_text("Finished. The report").wait_for(timeout=120_000)
        for projector in ("HV", "HH"):
            page.fill("#project [name=what]", projector)
            page.click("#project button")
            page.wait_for_timeout(4000)
        page.screenshot(path=DOCS / "console.png", full_page=True)
