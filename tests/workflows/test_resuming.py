import errno
import json
import os
import random
import shutil
import signal
from pathlib import Path

import pytest
from helpers import STATE, Killed, bench_like, points_in, save

import labctl
from labctl.records.journal import Writer


def points(folder):
    return [(r["step"], r["outcomes"]) for r in points_in(Path(folder) / "journal.jsonl")]


def run(out, sequence="jkmw", **flags):
    return labctl.run(sequence, simulate=True, state=STATE, seed=1, method="linear", out=out, report=False, **flags)


def cut_short(monkeypatch, out, write, keep, failure=Killed, **flags):
    """Run until a journal write, of which only ``keep`` chooses how much reaches the disk."""
    left, whole = iter(range(write, -1, -1)), Writer._write

    def torn(writer, line):
        if next(left):
            return whole(writer, line)
        whole(writer, keep(line))
        raise failure

    with monkeypatch.context() as patch, pytest.raises((Killed, labctl.LabctlError)) as caught:
        patch.setattr(Writer, "_write", torn)
        run(out, **flags)
    return str(caught.value)


@pytest.mark.parametrize("part", ["none", "some", "all", "zeros"])
def test_an_interruption_at_every_write(monkeypatch, part):
    whole, rng = run("whole"), random.Random(0)
    keep = {
        "none": lambda line: b"",
        "some": lambda line: line[: rng.randrange(1, len(line))],
        "all": lambda line: line,
        "zeros": lambda line: bytes(rng.randrange(len(line))) + b"\n",
    }[part]
    for write in range(18):  # the header, 16 points and the end
        cut_short(monkeypatch, out := f"cut{write}", write, keep)
        assert (labctl.resume(out, report=False).rho == whole.rho).all()
        assert points(out) == points("whole")


def test_a_precision_run_resumes_along_the_same_path(monkeypatch):
    run("whole", "precise", mix=0.05)
    for write in (10, 21, 22, 30):
        cut_short(monkeypatch, out := f"cut{write}", write, lambda line: line[:50], sequence="precise", mix=0.05)
        labctl.resume(out, report=False)
        assert points(out) == points("whole")


def test_a_full_disk_says_how_to_go_on(monkeypatch):
    message = cut_short(monkeypatch, "run", 6, lambda line: line[:9], OSError(errno.ENOSPC, "No space left on device"))
    assert "No space left" in message and "5 of 16 points are saved" in message and "labctl resume run" in message
    assert labctl.resume("run", report=False).fidelity > 0.9


def test_a_changed_bench_is_refused_but_a_new_speed_is_not(monkeypatch):
    cut_short(monkeypatch, "run", 5, bytes, bench=bench_like("ideal", "b.yaml"))
    bench_like("ideal", "b.yaml", devices={"hwp_b": {"zero_deg": 3}})
    with pytest.raises(labctl.InputError, match=r"hwp_b.zero_deg was 0.0 and is now 3.0"):
        labctl.resume("run")
    bench_like("ideal", "b.yaml", devices={"hwp_b": {"speed_per_s": 5}})
    assert labctl.resume("run", report=False).fidelity > 0.9


def test_damage_in_the_middle_is_not_passed_over():
    run("run")
    journal = Path("run/journal.jsonl")
    journal.write_bytes(journal.read_bytes().replace(b'"step":"3"', b'"step":"4"'))
    with pytest.raises(labctl.InputError, match=r"journal.jsonl:4: this record is damaged"):
        labctl.reconstruct("run")


def test_a_newer_format_is_refused():
    run("run")
    manifest = Path("run/run.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(labctl.InputError, match="Upgrade labctl"):
        labctl.resume("run")


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process.")
@pytest.mark.parametrize(
    ("signals", "status", "more"), [([signal.SIGINT], 130, 1), ([signal.SIGINT] * 2, 130, 0), ([9], -9, 0)]
)
def test_signals(spawn, until, signals, status, more):
    sequence = save("s.yaml", projectors=["HH", {"projector": "HV", "dwell_s": 300}, "VV"], order="listed")
    process = spawn("run", sequence, "--simulate", "--speed", 100, "--out", "run")
    until(lambda: "1/3" in process.stderr.readline())
    for number in signals:
        process.send_signal(number)
        if number == signal.SIGINT:
            process.stderr.readline()
    assert process.wait() == status and len(points("run")) == 1 + more
    shutil.copy("run/counts.csv", "before.csv")
    manifest = Path("run/run.json")
    manifest.write_text(manifest.read_text().replace('"speed": 100.0', '"speed": null'))
    labctl.resume("run", report=False)
    assert [step for step, _ in points("run")] == ["1", "2", "3"]
    assert Path("run/counts.csv").read_text().startswith(Path("before.csv").read_text())
