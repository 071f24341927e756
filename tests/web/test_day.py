"""A whole day in Chromium, as a student would have it: from an empty folder to a night that is left running."""

import io
import json
import math
import os
import re
import zipfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import yaml
from browsing import browser, console
from helpers import ROOT, bench_like, emulated, points_in

import labctl
from labctl.bench.rigs import Simulated

pytestmark = pytest.mark.skipif(os.name == "nt", reason="The browser is installed only on Linux.")
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=120_000)

# What the student does not know: two cables are swapped, a plate is 3° out, and the dip is 0.05 mm out.
SWAPPED = {"qwp_a": {"moved_by": "hwp_a"}, "hwp_a": {"moved_by": "qwp_a"}}
TRUTH = {
    "white_noise": 0.04,
    "dip_error_mm": 0.05,
    "flaws": SWAPPED | {"hwp_b": {"zero_error": 3}},
}
FIDELITY, S = 1 - 0.75 * 0.04, (1 - 0.04) * 2 * math.sqrt(2)  # of a Bell state with that much white noise
FULL_WINDOW_S = 20e-9  # An Abacus takes a pulse up to 10 ns before or after the other.


@contextmanager
def opened(link, width=1366, height=680):
    """Yield a page that may raise no error, have no frame, and ask nothing of any other server."""
    with browser() as chromium:
        if chromium is None:
            pytest.skip("There is no browser.")
        page, problems = chromium.new_page(viewport={"width": width, "height": height}), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        own = (link[:-1], "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(own) or problems.append(request.url))
        page.goto(link)
        yield page
        assert not problems and len(page.frames) == 1


def view(page, name):
    page.locator("nav").get_by_text(name).click()


def number_in(locator):
    return float(re.search(r"-?[\d.]+", locator.inner_text().replace("\u202f", "").replace("−", "-"))[0])


def at_rest(page):
    expect(page.locator("#doing")).to_have_text("Idle")


def fill_in(page, title, **fields):
    view(page, "Measure")
    page.locator("#tasks").get_by_text(title, exact=True).click()
    for name, value in fields.items():
        page.fill(f"#fields [name={name}]", str(value))


def answer(page, title):
    """Wait for the run that is being watched to end, and return its answer."""
    expect(page.locator("#watched-title")).to_contain_text(title)
    expect(page.locator("#watched .answer p").first).to_be_visible()
    return page.locator("#watched .answer p").first.inner_text()


def tile(page, title):
    return number_in(page.locator("#watched .tiles div", has_text=title).locator("b"))


def set_up(page, ports, more_keys):
    page.get_by_label("Pump's half-wave plate").select_option(label="kdc101 PRM1-Z8")
    for role, port in ports.items():
        page.get_by_label(f"{role} port", exact=True).fill(port)
    page.get_by_text("3. Review the file").click()
    expect(page.locator("#wizard-outcome")).to_have_text("Pump's half-wave plate: fill in port.")
    page.get_by_label("Pump's half-wave plate").select_option(label="none")
    page.get_by_text("3. Review the file").click()
    expect(page.locator("#editor-outcome")).to_contain_text("This file can be used")
    text = re.sub(r"(driver: (kdc|mff)101,)", r"\1 settle_s: 0,", page.input_value("#bench-text"))
    page.fill("#bench-text", text + "# Our own remark.\n" + yaml.safe_dump(more_keys))
    page.click("#save-bench")
    expect(page.locator("#bench-name")).to_have_text("bench")
    expect(page.locator("#light-path [data-part=hwp_a]")).to_contain_text("not homed")
    page.click("#doctor")
    expect(page.locator("#checkup td", has_text="✓")).to_have_count(8)
    at_rest(page)


def commission(page, dwell_s, is_real):
    page.locator("#upkeep").get_by_text("Commission").click()
    page.fill("#fields [name=dwell]", str(dwell_s))
    expect(page.locator("#forecast tr", has_text="Homes")).to_contain_text("hwp_a")
    page.click("#start-now")
    expect(page.locator("#question")).to_contain_text("Can every part travel freely?" if is_real else "This homes")
    page.click("#question-yes")
    assert re.search("qwp_a.*hwp_a|hwp_a.*qwp_a", answer(page, "Commission"))
    page.locator("#watched").get_by_text("Review the mended bench file").click()
    page.click("#save-bench")
    expect(page.locator("#toasts")).to_contain_text("The old file is backups")
    assert "# Our own remark." in Path("bench.yaml").read_text(encoding="utf-8")


def align(page, motors):
    view(page, "Align")
    for selector in ("#pairs", "#stop", "#trace", *(f"[data-axis={role}]" for role in ("qwp_a", "hwp_b", "delay"))):
        expect(page.locator(selector)).to_be_in_viewport(ratio=1)
    page.fill("#project [name=what]", "Psi+")
    page.keyboard.press("Enter")
    expect(page.locator("[data-axis=splitter] output")).to_have_text("bell")
    at_rest(page)
    for _ in range(3):
        page.get_by_label("Raise delay").click()
    for key in ("ArrowRight", "ArrowRight", "ArrowRight", "ArrowLeft"):
        page.keyboard.press(key)
    expect(page.locator("[data-axis=delay] output")).to_have_text("2.0500 mm")
    at_rest(page)
    assert motors()["delay"].position == pytest.approx(2.05, abs=2e-4)
    page.get_by_label("Keep this position of delay").click()
    expect(page.locator("#question")).to_contain_text("delay.dip_mm goes from 2.0000 to 2.0500")
    page.click("#question-yes")
    expect(page.locator("#toasts")).to_contain_text("Kept in bench.yaml")
    assert yaml.safe_load(Path("bench.yaml").read_text(encoding="utf-8"))["devices"]["delay"]["dip_mm"] == 2.05


def calibrate(page, dwell_s, part):
    fill_in(page, "Calibrate", state="HH", dwell=dwell_s)
    page.select_option("#fields [name=part]", part)
    page.click("#start-now")
    assert re.search(r"half-wave plate B.* (2\.9|3)" if part == "all" else "dip", answer(page, "Calibrate"))
    expect(page.locator("#calibration")).to_contain_text("Calibrated")
    view(page, "Bench")
    page.get_by_text("Name it in the bench file").click()
    expect(page.locator("#bench-text")).to_have_value(re.compile("^calibration: calibrations/bench", re.MULTILINE))


def tune(page, dwell_s):
    fill_in(page, "Tune", target="Phi+", dwell=dwell_s)
    page.click("#start-now")
    answer(page, "Tune")
    assert tile(page, "Fidelity") == pytest.approx(FIDELITY, abs=0.02)


def measure(page, dwell_s, accidentals):
    """S is from raw counts, so ``accidentals``, as a share of the true pairs, dilute it."""
    fill_in(page, "Bell test", target="Phi+", dwell=dwell_s)
    expect(page.locator("#forecast tr", has_text="Settings")).to_contain_text("16")
    page.click("#start-now")
    expect(page.locator("#watched-title")).to_contain_text("Bell test")
    fill_in(page, "Tomography", sequence="jkmw", target="Phi+", dwell=4 * dwell_s, note="first BBO")  # for ± 0.006
    page.click("#start-later")
    assert answer(page, "Tomography").startswith("Fidelity")
    assert tile(page, "Fidelity") == pytest.approx(FIDELITY, abs=0.03)
    page.locator("#jobs").get_by_text("Bell test").click()
    assert "The bound of 2 is violated" in answer(page, "Bell test")
    assert tile(page, "S") == pytest.approx(S / (1 + accidentals), abs=0.08)


def stop_and_resume(page, dwell_s, motors, until):
    fill_in(page, "Tomography", sequence="jkmw", state="HH", target="", dwell=10 * dwell_s, note="only H")
    page.click("#start-now")
    journal = Path("runs/0005/journal.jsonl")
    until(lambda: journal.exists() and journal.read_text().count('"point"') > 1)
    page.keyboard.press("Escape")
    expect(page.locator("#watched-outcome")).to_contain_text("Stopped.")
    until(lambda: not any(motor.moving for motor in motors().values()))
    assert len(points_in(journal)) < 16
    page.reload()
    page.locator("#watched").get_by_text("Resume", exact=True).click()
    assert "to HH" in answer(page, "resumed") and len(points_in(journal)) == 16
    assert tile(page, "Fidelity") == pytest.approx(
        json.loads(Path("runs/0005/result.json").read_text())["fidelity"], abs=1e-3
    )


def find_compare_and_export(page):
    view(page, "Runs")
    page.select_option("#of-kind", "scan")
    expect(page.locator("#found")).to_have_text("2 of 6")
    for folder in ("runs/0004", "runs/0005"):
        page.get_by_label(f"Compare {folder}").check()
    page.click("#compare")
    # Pure states with the overlap ½ are √½ apart, and white noise shrinks that.
    distance = re.search(r"0\.\d+", page.locator("#comparison .notice").inner_text().split("0005")[1])
    assert float(distance[0]) == pytest.approx(0.96 * math.sqrt(0.5), abs=0.04)
    page.go_back()
    page.fill("#search", "bbo")
    expect(page.locator("#found")).to_have_text("1 of 6")
    page.locator("#runs").get_by_text("runs/0004").click()
    page.get_by_label("A further note").fill("for figure 2")
    page.keyboard.press("Enter")
    expect(page.locator("#stored-notes")).to_have_text("first BBO; for figure 2")
    page.reload()  # It is still this run, and not the later one.
    expect(page.locator("#report h1")).to_contain_text("runs/0004")
    with page.expect_download() as download:
        page.get_by_text("Figures (PDF, SVG, PNG)").click()
    figures = zipfile.ZipFile(io.BytesIO(Path(download.value.path()).read_bytes()))
    assert figures.read("matrix.pdf").startswith(b"%PDF")


def leave_a_night(page, dwell_s, until):
    view(page, "Night")
    for name, value in {"sequence": "jkmw", "state": "Phi+", "dwell": 4 * dwell_s, "repeats": 2}.items():
        page.fill(f"#night-jobs [name={name}]", str(value))
    expect(page.locator("#night-plan")).to_contain_text("2 runs. It ends at about")
    page.click("#start-night")
    expect(page.locator("#night-card")).to_be_visible()
    address = page.url
    page.goto("about:blank")
    until(Path("campaigns/0001/summary.html").exists)
    page.goto(address)
    expect(page.locator("#night-card")).to_contain_text("2 of 2 runs done")
    page.locator("#night-card").get_by_text("Read the summary").click()
    assert number_in(page.locator("#report table.runs td").nth(3)) == pytest.approx(FIDELITY, abs=0.03)


@pytest.mark.parametrize("origin", ["simulated", "emulated"])
def test_a_whole_day(origin, until):
    with ExitStack() as stack:
        is_real = origin == "emulated"
        pair_rate_hz = 1e6 if is_real else 2e4
        truth = TRUTH | {"pair_rate_hz": pair_rate_hz}
        ports, more_keys = {}, {"simulation": truth}
        if is_real:
            # Emulators count in real time, so their plates are true, and only the dip is calibrated.
            cabled = bench_like("thorlabs", "t.yaml", simulation=truth | {"flaws": SWAPPED})
            rack = stack.enter_context(emulated(cabled, "emulated.yaml", speed=500))
            devices = yaml.safe_load(Path("emulated.yaml").read_text())["devices"]
            ports, more_keys = {role: keys["port"] for role, keys in devices.items()}, {"emulated": True}
        link = stack.enter_context(console() if is_real else console(simulate=True, speed=150, seed=1))
        page, dwell_s = stack.enter_context(opened(link)), 0.02 if is_real else 1

        def motors():
            return rack.world.motors if is_real else link.motors

        def set_source(state):
            """The student does this by hand."""
            at_rest(page)
            if is_real:
                rack.world.set_source(Simulated(emits=state))
            else:
                link.done("move", state=state)

        if not is_real:
            view(page, "Bench")
            page.click("#show-wizard")
        set_up(page, ports, more_keys)
        expect(page.locator("#origin")).to_have_text(origin.capitalize())
        set_source("HH")
        commission(page, dwell_s, is_real)
        align(page, motors)
        calibrate(page, dwell_s, "dip" if is_real else "all")
        set_source("Phi+")
        tune(page, dwell_s)
        measure(page, dwell_s, accidentals=pair_rate_hz * FULL_WINDOW_S)
        set_source("HH")
        stop_and_resume(page, dwell_s, motors, until)
        find_compare_and_export(page)
        set_source("Phi+")
        leave_a_night(page, dwell_s, until)


def test_the_view_align_with_a_time_tagger(until):
    name = "<img src=x onerror=alert(1)>"
    bench = bench_like("tagger", "b.yaml", simulation={"pair_rate_hz": 4e4, "white_noise": 0.2})
    bench.write_text(bench.read_text().replace("name: tagger", f"name: {name}"))
    with console(bench=bench, simulate=True, speed=30) as link, opened(link) as page:
        page.goto(link[:-1])  # The last slash is easily lost.
        expect(page.locator("#bench-name")).to_have_text(name)
        page.click("#shortcuts [data-what=DD]")
        expect(page.locator("#question")).to_contain_text("This homes qwp_a, hwp_a, qwp_b and hwp_b")
        page.keyboard.press("Escape")
        at_rest(page)
        assert not link.motors["hwp_a"].homed
        page.click("#shortcuts [data-what=DD]")
        page.click("#question-yes")
        expect(page.locator("#visibility")).to_have_text(re.compile(r"(79\.[5-9]|80\.[0-5])%"))
        expect(page.locator("#chips button")).to_have_count(10)
        page.locator("#chips").get_by_text("A2-B2").click()
        page.locator("#chips button", has_text=re.compile("^B2")).click()
        page.select_option("#reach", "5")

        page.reload()
        shown = "document.getElementById('trace').data?.map(each => each.name).join()"
        until(lambda: page.evaluate(shown) == "A-B,A2-B2,B2")
        peak_ns = "() => { const h = document.getElementById('histogram').data?.[0]; "
        peak_ns += "return h && h.x.at(-1) < 6 && h.x[h.y.indexOf(Math.max(...h.y))]; }"
        assert until(lambda: page.evaluate(peak_ns)) == pytest.approx(0.6, abs=0.1)  # the cable of B
        box = page.locator("#trace").bounding_box()
        page.mouse.move(box["x"] + 150, box["y"] + 40)
        page.mouse.down()
        page.mouse.move(box["x"] + 300, box["y"] + 120, steps=4)
        page.mouse.up()
        before = link.get("state.json")["rates"]["ended_at"]
        link.until(lambda state: state["rates"]["ended_at"] > before + 1)
        low, high = page.evaluate("document.getElementById('trace').layout.xaxis.range")
        assert high - low < 30  # The zoom has outlasted new gates.

        page.set_viewport_size({"width": 390, "height": 800})
        for each in ("Align", "Measure", "Runs", "Night", "Bench"):
            view(page, each)
            expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
            until(lambda: page.evaluate("document.querySelector('main').scrollWidth") <= 390)


def test_the_view_runs_with_a_dropped_file_and_a_hostile_report(until):
    with labctl.open_bench("ideal", simulate=True, seed=1) as bench:
        for pump_deg in (5, 15):
            bench.move(pump=pump_deg)
            bench.run("jkmw", dwell=100, note="<b>bold</b>", report=False)
    hostile = '<p id="stop" onclick="alert(1)">Safe</p><script>alert(1)</script><iframe src="/"></iframe><form></form>'
    Path("runs/0001/report.html").write_text(hostile)
    slow = bench_like("ideal", "b.yaml", devices={"pump": {"speed_per_s": 0.01}})
    with console(bench=slow, simulate=True) as link, opened(link) as page:
        page.goto(link + "#/runs/runs/0001")
        page.locator("#report").get_by_text("Safe").click()
        assert page.locator("#report :is(script, form, [id], [onclick])").count() == 0
        link.post("move", what="pump", position=90)
        until(lambda: link.motors["pump"].moving)
        page.keyboard.press("Escape")
        until(lambda: not link.motors["pump"].moving)

        view(page, "Runs")
        expect(page.locator("#runs")).to_contain_text("<b>bold</b>")
        page.click("#show-trend")
        page.select_option("#trend-y", "Concurrence")
        page.select_option("#trend-x", "pump")
        plotted = "() => { const t = document.getElementById('trend').data?.[0]; return t?.x[0] < 90 && [t.x, t.y]; }"
        pumps_deg, concurrences = until(lambda: page.evaluate(plotted))
        assert pumps_deg == pytest.approx([15, 5])
        assert concurrences == pytest.approx([math.sin(math.radians(4 * x)) for x in pumps_deg], abs=0.03)

        drop = """text => {
          const dataTransfer = new DataTransfer();
          dataTransfer.items.add(new File([text], "our counts.csv"));
          document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
        }"""
        page.evaluate(drop, (ROOT / "labctl/records/paper/state04.csv").read_text(encoding="utf-8"))
        page.fill("#dropped [name=target]", "psi4")
        page.locator("#dropped").get_by_text("Analyse", exact=True).click()
        fidelity = number_in(page.locator("#report tr", has_text="Fidelity to psi4").locator("td").nth(1))
        assert fidelity == pytest.approx(labctl.reconstruct("paper:4", resamples=0).fidelity, abs=1e-3)


def test_the_view_measure_shows_a_complex_matrix_and_leads_to_the_dip():
    bench = bench_like("ideal", "b.yaml", simulation={"pair_rate_hz": 1e5, "dip_error_mm": 0.05})
    note = "then labctl calibrate --bench old.yaml was run"
    with console(bench=bench, simulate=True, speed=300, seed=1) as link, opened(link) as page:
        fill_in(page, "Tomography", sequence="jkmw", state="HR", note=note)
        page.click("#start-now")
        page.click("#question-yes")
        answer(page, "Tomography")
        # R is (H − iV)/√2, so the element in the row HH and the column HV is +i/2.
        imaginary = page.locator("#watched .matrices table").nth(1).locator("tr:has(td)")
        assert number_in(imaginary.nth(0).locator("td").nth(1)) == pytest.approx(0.5, abs=0.02)
        assert number_in(imaginary.nth(1).locator("td").nth(0)) == pytest.approx(-0.5, abs=0.02)
        page.get_by_text("Open the report").click()
        expect(page.locator("#report")).to_contain_text(note)

        fill_in(page, "Sweep", start=1.8, stop=2.3, state="HH")
        page.select_option("#fields [name=axis]", "delay")
        page.click("#start-now")
        page.get_by_text("Send the delay there").click()
        expect(page.locator("[data-axis=delay] output")).to_have_text(re.compile(r"2\.0(49|50)\d mm"))
        link.until(lambda state: not state["doing"])
        assert link.motors["delay"].position == pytest.approx(2.05, abs=1e-3)

        at_rest(page)
        held = []  # A command that is slow to arrive must not outlive a Stop.
        page.route("**/move", lambda route, request: held.append(route))
        page.reload()  # Only then is every request sure to be caught.
        page.click("#shortcuts [data-what=DA]")
        with page.expect_response("**/stop"):
            page.keyboard.press("Escape")
        held[0].continue_()
        expect(page.locator("#toasts")).to_contain_text("Stop was pressed meanwhile")

        page.route("**/stop", lambda route: route.fulfill(status=403))  # as a console that was started again answers
        page.keyboard.press("Escape")
        expect(page.get_by_text("Stop did not reach the bench.")).to_be_visible()
