"""What lies behind the view Bench."""

from datetime import datetime, timedelta
from pathlib import Path

import pytest
from browsing import console
from helpers import PREPARERS, bench_like, emulated

import labctl
from labctl.bench.benchfile import bench_in, load_bench
from labctl.files.yamlfile import parse_yaml
from labctl.web import wizard
from labctl.web.request import Request

EXAMPLES = [each["name"] for each in wizard.choices()["examples"]]


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_wizard_left_as_it_is_gives_its_example_with_the_comments(example):
    original = load_bench(example)
    parts = [{"role": role, "like": example} for role in original.bench.drivers]
    text = wizard.composed(Request({"example": example, "name": "no: 1 #2", "parts": parts}))
    made = bench_in(parse_yaml(Path("bench.yaml"), text)).bench
    assert made.essentials() == original.bench.essentials() and made.name == "no: 1 #2"
    assert all(line.partition("#")[2] in text for line in original.file.text.splitlines()[1:])


def test_the_wizard_mixes_instruments():
    parts = [
        {"role": "hwp_a", "like": "elliptec", "port": "COM3", "address": "A"},
        {"role": "hwp_b", "like": "teaching"},
    ]
    parts += [{"role": "counter", "like": "tagger", "serial": "0123"}]
    parts += [{"role": "compensator", "like": "thorlabs", "port": "COM4", "phase_deg_per_unit": "-4"}]
    text = wizard.composed(Request({"example": "thorlabs", "parts": parts, "source_state": "Phi-"}))
    bench = bench_in(parse_yaml(Path("bench.yaml"), text)).bench
    assert (bench.drivers["hwp_a"].address, bench.counter.serial, bench.manual) == ("A", "0123", {"hwp_b"})
    assert list(bench.axes) == ["hwp_a", "hwp_b", "compensator"] and bench.layout.source_state == "Phi-"


def test_an_edit_is_checked_and_keeps_the_old_file_and_the_alignment():
    path = bench_like("ideal", "b.yaml")
    path.write_bytes(old := ("# Žluťoučký\n" + path.read_text()).replace("\n", "\r\n").encode("utf-16"))
    with console(bench=path, simulate=True, speed=200) as link:
        link.done("move", what="pump", position=5)
        text = link.get("bench-text.json")["text"]
        for command in ("check-bench", "save-bench"):
            refusal = link.refusal(command, text=text.replace("dip_mm: 2.0", "dip_mm: 99"), based_on=text)
            assert refusal.startswith("b.yaml:") and "delay.dip_mm" in refusal
        edited = text.replace("dip_mm: 2.0", "dip_mm: 3")
        assert link.post("check-bench", text=edited)["changes"] == ["delay.dip_mm was 2.0 and is now 3.0"]
        assert "changed elsewhere" in link.refusal("save-bench", text=edited, based_on=text + "\n")
        assert path.read_bytes() == old

        link.post("save-bench", text=edited, based_on=text)
        assert [each.read_bytes() for each in Path("backups").iterdir()] == [old]
        assert path.read_text(encoding="utf-8").startswith("# Žluťoučký")
        link.done("move", what="bell")
        assert (link.motors["pump"].position, link.motors["delay"].position) == (5, 3)


def test_a_bundled_bench_is_saved_as_a_copy_that_replaces_nothing():
    Path("bench.yaml").write_text("ours")
    with console(simulate=True) as link:
        assert "--bench bench.yaml" in link.get("bench.json")["caution"]
        text = link.get("bench-text.json")["text"]
        link.post("save-bench", text=text.replace("name: ideal", "name: mine"), based_on=text)
        assert link.get("state.json")["name"] == "mine" == load_bench("bench-2.yaml").bench.name
    assert Path("bench.yaml").read_text() == "ours" and load_bench("ideal").bench.name == "ideal"


def test_a_broken_file_is_mended_on_the_page_and_the_bench_is_then_rehearsed_on_twins():
    with emulated("thorlabs", "emulated.yaml") as rack:
        good = Path("emulated.yaml").read_text()
        Path("bench.yaml").write_text(broken := good.replace("PRM1-Z8", "PRM1Z9"))
        with console() as link:
            assert "Did you mean" in link.get("state.json")["problem"] and "Did you mean" in link.refusal("home")
            link.post("stop")
            link.post("save-bench", text=good, based_on=broken)
            rack.unplug("delay")
            checkup = link.done("doctor")["checkup"]
            assert len(checkup) == 8 and [each["role"] for each in checkup if not each["ok"]] == ["delay"]
            link.post("reload", simulate=True)
            assert link.done("move", what="hwp_a", position=30)["origin"] == "simulated"
            assert not rack.world.motors["hwp_a"].homed
            assert "twins may not change" in link.refusal("drop-calibration")
            for _ in range(2):
                link.post("queue", task="chsh")
            link.done("stop")
            assert "The queue is meant for the twins" in link.refusal("reload", simulate=False)


def test_the_calibration_is_shown_with_its_age_and_an_edit_that_outdates_it_is_warned_of():
    flags = {"bench": bench_like("ideal", "b.yaml", PREPARERS), "simulate": True, "seed": 1}
    date = labctl.calibrate("dip", out="mine.yaml", report=False, **flags).date
    earlier = (datetime.fromisoformat(date) - timedelta(days=5, hours=2)).isoformat()
    Path("mine.yaml").write_text(Path("mine.yaml").read_text().replace(date, earlier))
    with console(calibration="mine.yaml", **flags) as link:
        assert link.get("state.json")["calibration"]["text"] == "Calibrated 5 days ago"
        text = link.get("bench-text.json")["text"]
        (warning,) = link.post("check-bench", text=text.replace("dip_mm: 2.0", "dip_mm: 3"))["warnings"]
        assert "delay.dip_mm was 2" in warning
        link.post("name-calibration")
        assert link.get("state.json")["calibration"]["is_named"]
        assert load_bench("b.yaml").calibration == Path("mine.yaml")
        dropped = link.post("check-bench", text=text)
        assert dropped["changes"] == ["calibration was mine.yaml and is now none"] and dropped["warnings"]


def test_a_bench_outside_the_folder_is_neither_changed_nor_copied(monkeypatch):
    path = bench_like("ideal", "b.yaml").resolve()
    text = path.read_text()
    Path("lab").mkdir()
    monkeypatch.chdir("lab")
    with console(bench=path, simulate=True) as link:
        assert link.get("bench-text.json")["text"] == text
        assert "outside the console's folder" in link.refusal("save-bench", text=text + "# more", based_on=text)
        assert "outside the console's folder" in link.done("keep", what="delay")["messages"][-1]
    assert path.read_text() == text and not list(Path().iterdir())


def test_a_calibration_that_nobody_named_is_offered_later_and_a_simulated_one_can_be_dropped():
    with emulated("thorlabs", "bench.yaml"):
        labctl.calibrate("rates", bench="bench.yaml", simulate=True, seed=1, report=False)
        with console(bench="bench.yaml", simulate=True) as link:
            assert Path(link.get("state.json")["calibration"]["spare"]).name == "thorlabs-simulated.yaml"
            link.post("name-calibration")
            assert link.get("state.json")["calibration"]["parts"] == ["rates"]
        with console() as link:
            assert link.get("state.json")["calibration"]["is_refused"]
            assert "see the view Bench" in link.refusal("forecast", task="calibrate")
            assert "see the view Bench" in link.post("plan-night", jobs=[{"task": "chsh"}])["warnings"][0]
            link.post("drop-calibration")
            assert link.post("forecast", task="calibrate")["seconds"] > 0
            assert "no calibration to name" in link.refusal("name-calibration")
    emulated_one = Path("calibrations/thorlabs-simulated.yaml").read_text().replace("simulated", "emulated")
    Path("ours.yaml").write_text(emulated_one)
    Path("bench.yaml").write_text(Path("bench.yaml").read_text().replace("calibration:\n", "calibration: ours.yaml\n"))
    with console(bench="bench.yaml", simulate=True) as link:
        assert "twins may not change" in link.refusal("drop-calibration")
        Path("ours.yaml").unlink()
        assert "twins may not change" in link.refusal("drop-calibration")


def test_a_calibration_that_was_dropped_does_not_come_back_with_the_next():
    path = bench_like("ideal", "b.yaml", PREPARERS, simulation={"pair_rate_hz": 1e5})
    labctl.calibrate("dip", bench=path, simulate=True, seed=1, report=False)
    old = Path("calibrations/ideal.yaml").read_text()
    path.write_text("calibration: calibrations/ideal.yaml\n" + path.read_text().replace("dip_mm: 2.0", "dip_mm: 2.01"))
    with console(bench=path, simulate=True, speed=1000) as link:
        link.post("drop-calibration")
        assert link.done("start", task="calibrate", part="rates")["calibration"]["parts"] == ["rates"]
    assert [each.read_text() for each in Path("backups").glob("ideal-*")] == [old]


@pytest.mark.parametrize("named", ["calibrations/ideal.yaml", "missing.yaml"])
def test_a_damaged_calibration_is_put_aside_for_a_new_one(named):
    path = bench_like("ideal", "b.yaml")
    path.write_text(f"calibration: {named}\n" + path.read_text())
    Path("calibrations").mkdir()
    Path("calibrations/ideal.yaml").write_text("{[ ours")
    with console(bench=path, simulate=True) as link:
        link.post("drop-calibration")
        assert link.post("forecast", task="calibrate")["seconds"] > 0
    assert [each.read_text() for each in Path("backups").glob("ideal-*")] == ["{[ ours"]


def test_dropping_a_calibration_leaves_a_good_one_that_was_not_named():
    path = bench_like("ideal", "b.yaml")
    labctl.calibrate("dip", bench=path, simulate=True, seed=1, report=False)
    path.write_text("calibration: missing.yaml\n" + path.read_text())
    with console(bench=path, simulate=True) as link:
        link.post("drop-calibration")
    assert Path("calibrations/ideal.yaml").exists()


def test_another_file_that_was_named_as_the_calibration_stays_where_it_is():
    path = bench_like("ideal", "b.yaml")
    path.write_text("calibration: counts.csv\n" + path.read_text())
    Path("counts.csv").write_text("projector,counts")
    with console(bench=path, simulate=True) as link:
        link.post("drop-calibration")
    assert Path("counts.csv").read_text() == "projector,counts" and load_bench(path).calibration is None
