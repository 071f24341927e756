"""Take the manual's pictures by following its walk-through on twins. It needs the dev extra and Chromium.

With the name of a folder, it also saves every view there, light and dark, at a laptop's and a desktop's size.
"""

import io
import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from itertools import product
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent / "tests"))
browsing = import_module("browsing")

LAPTOP, DESKTOP = {"width": 1366, "height": 680}, {"width": 1920, "height": 1000}
EVERY_SIZE = Path(sys.argv[1]).resolve() if sys.argv[1:] else None
FLAWS = """simulation:
  white_noise: 0.03
  dark_hz: 200
  flaws: {hwp_a: {zero_error: 1.5}, qwp_b: {zero_error: -2, retardance_error: 0.03}}
"""


def picture(page, name, theme="light"):
    for close in page.locator("#toasts button").all()[::-1]:
        close.click()
    for size, each_theme in product((LAPTOP, DESKTOP), ("light", "dark")) if EVERY_SIZE else ():
        shot(page, size, each_theme).save(EVERY_SIZE / f"{name}-{size['width']}-{each_theme}.png")
    shot(page, LAPTOP, theme).quantize(dither=Image.Dither.NONE).save(DOCS / "pictures" / f"{name}.png", optimize=True)


def shot(page, size, theme):
    page.set_viewport_size(size)
    page.emulate_media(color_scheme=theme)
    page.mouse.move(0, 0)
    page.wait_for_timeout(1200)
    return Image.open(io.BytesIO(page.screenshot())).convert("RGB")


def view(page, name):
    page.locator("nav").get_by_text(name).click()


def measure(page, title, **fields):
    view(page, "Measure")
    page.locator("#tasks").get_by_text(title, exact=True).click()
    for name, value in fields.items():
        page.fill(f"#fields [name={name}]", value)
    page.click("#start-now")
    page.locator("#doing", has_text=title).wait_for()
    page.locator("#doing", has_text="Idle").wait_for()


def set_up(page):
    view(page, "Bench")
    page.click("#show-wizard")
    picture(page, "wizard")
    page.get_by_text("3. Review the file").click()
    page.locator("#editor-outcome .good").wait_for()
    page.fill("#bench-text", page.input_value("#bench-text") + FLAWS)
    page.click("#save-bench")
    page.locator("#bench-name", has_text="bench").wait_for()


def day(page):
    set_up(page)
    view(page, "Align")
    page.click("#home")
    page.click("#question-yes")
    page.wait_for_timeout(1000)
    measure(page, "Calibrate")
    page.get_by_text("Open the report").click()
    picture(page, "calibration")
    view(page, "Bench")
    page.get_by_text("Name it in the bench file").click()
    page.locator("#toasts p").wait_for()
    picture(page, "bench")
    view(page, "Align")
    page.select_option("#span", "15")
    page.locator("#chips button").nth(1).click()
    for projector in ("HH", "HV", "HH", "DD", "DA"):
        page.click(f"#shortcuts [data-what={projector}]")
        page.wait_for_timeout(2800)
    picture(page, "align", "dark")
    measure(page, "Bell test", target="Phi+")
    for note in ("BBO 3, 20 mW", "BBO 3, 30 mW", "BBO 3, 40 mW"):
        measure(page, "Tomography", sequence="optimal", target="Phi+", note=note)
    picture(page, "measure")
    page.get_by_text("Open the report").click()
    picture(page, "report")
    view(page, "Runs")
    page.click("#show-trend")
    picture(page, "runs")
    view(page, "Night")
    for name, value in {"start": "22:30", "stop_by": "07:00", "check": "120"}.items():
        page.fill(f"#night-settings [name={name}]", value)
    for name, value in {"sequence": "optimal", "target": "Phi+", "dwell": "30", "repeats": "28"}.items():
        page.fill(f"#night-jobs [name={name}]", value)
    page.locator("#night-plan", has_text="28 runs").wait_for()
    picture(page, "night")


with (
    tempfile.TemporaryDirectory() as scratch,
    chdir(scratch),
    browsing.browser() as chromium,
    browsing.console(simulate=True, speed=40, seed=1) as link,
):
    (tab := chromium.new_page(viewport=LAPTOP)).set_default_timeout(180_000)
    tab.goto(link)
    day(tab)
