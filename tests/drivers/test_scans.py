"""Whole scans through the real drivers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import KET, ROOT, STATE, bench_like, distance, emulated, matrix, pure


@pytest.mark.parametrize(
    ("name", "sequence"),
    [
        ("thorlabs", "optimal"),
        ("elliptec", "optimal"),
        ("stepper", "optimal"),
        ("newport", "optimal"),
        ("teaching", "standard"),
    ],
)
def test_a_complex_asymmetric_state_is_recovered(cli, name, sequence):
    with emulated(bench_like(name, "b.yaml", simulation={"pair_rate_hz": 4e5}), "emulated.yaml", STATE):
        outcome = cli(
            "run", sequence, "--bench", "emulated.yaml", "--dwell", 0.1, "--json", "--no-report", input="\n" * 36
        )
    result = json.loads(outcome.stdout)
    assert result["origin"] == "emulated" and distance(matrix(result["rho"]), pure(KET)) < 0.02
    assert outcome.stderr.count("press Enter") == (36 if name == "teaching" else 0)


def test_a_manual_bench_needs_its_operator(cli):
    with emulated("teaching", "emulated.yaml"):
        message = cli("run", "jkmw", "--bench", "emulated.yaml", "--dwell", 0.1, input="\n\n", status=1).stderr
    assert "no operator" in message and "2 of 16 points are saved" in message


def test_the_first_day(cli, spawn, until):
    cli("init", "thorlabs")
    assert "exists" in cli("init", status=2).stderr
    emulator = spawn("emulate", "--bench", "bench.yaml", "--state", "HV", "--speed", 100, "--out", "emulated.yaml")
    until(Path("emulated.yaml").exists)
    bench = "--bench", "emulated.yaml"
    for _ in range(2):  # The second look shows that the first moved nothing.
        lines = cli("doctor", *bench, "--trace", "trace.txt").stdout.splitlines()
        assert re.match(r"ok +hwp_a .*KDC101 27000002: not homed.* 7.00°", lines[3])
    assert re.search(r"T[\d:.+-]+ hwp_a sent 92 04 00 00 50 01 05 00 00 00 50 01", Path("trace.txt").read_text())
    cli("home", *bench)
    assert "-12.50°" in cli("move", "hwp_a", "-12.5", *bench).stdout
    assert "position 2" in cli("move", "splitter", "bell", *bench).stdout
    for projector, rate_hz in (("HV", 500), ("VH", 0)):
        cli("move", projector, *bench)
        reading = cli("count", "--dwell", 0.4, "--times", 1, *bench).stdout.splitlines()[1]
        assert float(reading.split()[0]) == pytest.approx(rate_hz, abs=150)
    emulator.terminate()
    emulator.wait()
    assert cli("doctor", *bench, status=1).stdout.count("FAIL") == 8


def test_ports_are_listed_only_on_request(cli, monkeypatch):
    port = SimpleNamespace(device="COM7", serial_number="27000001", description="APT")
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [port])
    assert "COM7  27000001" in cli("doctor", "--ports").stdout
    assert "COM7" not in cli("doctor", "--simulate").stdout


def test_the_manuals_example_of_a_labs_own_driver():
    manual = (ROOT / "docs" / "own-driver.md").read_text(encoding="utf-8")
    Path("mylab.py").write_text(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[-1])
    Path("vendor_tagger.py").write_text(
        "class Tagger:\n"
        "    def __init__(self, serial): self.serial = serial\n"
        "    def count(self, seconds): return 3000 * seconds, 4000 * seconds, 250 * seconds\n"
        "    def close(self): pass\n"
    )
    (installed := Path("mylab-1.dist-info")).mkdir()
    (installed / "METADATA").write_text("Name: mylab\nVersion: 1\n")
    group, entry = re.search(r'entry-points."(.*)"]\n(.*)', manual).groups()
    (installed / "entry_points.txt").write_text(f"[{group}]\n{entry.replace(chr(34), '')}\n")
    bench_like("teaching", "b.yaml", devices={"counter": {"driver": "tagger", "serial": "0042"}})
    command = [sys.executable, "-m", "labctl", "doctor", "--bench", "b.yaml"]
    output = subprocess.check_output(command, text=True, env=os.environ | {"PYTHONPATH": "."})
    assert "Tagger 0042: 250 coincidences/s" in output
