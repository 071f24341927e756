import http.client
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import KET, STATE, bench_like, distance, matrix, pure, save

import labctl
from labctl.live.run import FollowedRun, Rates
from labctl.live.server import create_server
from labctl.live.state import Live
from labctl.records.runfolder import RunFolder

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@pytest.fixture
def serve(spawn):
    return lambda folder: int(
        spawn("monitor", folder, "--port", 0).stdout.readline().split("127.0.0.1:")[1].split("/")[0]
    )


def get(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request(method, path, headers=headers)
    return connection.getresponse()


def test_a_flawed_plate_does_not_make_six_projectors_look_like_six_parameters():
    """HH + HV and HR + HL are the same sum, unless a retardance is a little out."""
    bench = bench_like(
        "ideal", "b.yaml", devices={"qwp_b": {"retardance_waves": 0.253}, "hwp_a": {"retardance_waves": 0.497}}
    )
    sequence = save("six.yaml", projectors=["VV", "VR", "HH", "HR", "HV", "HL"])
    for seed in range(3):
        folder = labctl.run(sequence, bench=bench, simulate=True, state="Phi+", seed=seed, report=False).folder
        shown = FollowedRun(RunFolder(folder), Rates())
        shown.refresh()
        assert shown.matrix()["parameters"] == 5 and abs(matrix(shown.matrix()["rho"])).max() < 1


def test_it_follows_a_growing_journal_and_sees_it_die():
    labctl.run("optimal", simulate=True, state=STATE, order="listed", out="run", report=False)
    journal = Path("run/journal.jsonl")
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join(lines[:7]) + lines[7][:40])
    live = Live(Path("run"))
    with RunFolder(Path("run")).held():
        state = live.state()
    assert (state["status"], state["done"], state["total"], len(state["rates"])) == ("running", 6, 28, 6)
    assert state["finishes_at"] > state["last_at"] and state["matrix"]["parameters"] == 5
    assert state["matrix"]["known"]["real"][0] == [1, 1, 0, 0]
    assert state["matrix"]["rho"]["real"][0][0] == pytest.approx(abs(KET[0]) ** 2, abs=0.05)
    assert live.state()["status"] == "died"
    journal.write_bytes(b"".join(lines))
    state = live.state()
    assert (state["status"], state["done"]) == ("finished", 28) and distance(
        matrix(state["matrix"]["rho"]), pure(KET)
    ) < 0.04


def test_it_serves_only_its_own_pages_to_its_own_names(serve):
    labctl.run("jkmw", simulate=True, out="run", report=False)
    Path("secret.html").write_text("secret")
    if os.name != "nt":
        Path("run/report.html").symlink_to(Path("secret.html").resolve())
    port = serve("run")
    assert json.load(get(port, "/state.json"))["status"] == "finished"
    assert get(port, "/", Host=f"localhost:{port}").status == 200
    assert get(port, "/state.json", Host="elsewhere.example").status == 403
    assert get(port, "/", "POST").status == 405
    for path in ("/../secret.html", "/%2e%2e/secret.html", "/report.html", "/run.json"):
        assert get(port, path).status == 404


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed.")
def test_the_page_in_a_browser(serve, tmp_path):
    labctl.run_campaign(
        save("c.yaml", name="<i>night</i>", states=["psi4", "HV"], sequences="jkmw"),
        simulate=True,
        out="out",
        report=False,
    )
    journal = Path("out/events.jsonl")
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-3]))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --virtual-time-budget=3000 --dump-dom"
    flags += " --no-sandbox" * (os.name != "nt" and os.getuid() == 0)
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", f"http://127.0.0.1:{serve('out')}/"]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert ">&lt;i&gt;night&lt;/i&gt; on ideal</h1>" in page and "1 of 2 runs" in page
    assert "has died" in page and "<td>psi4</td>" in page and "Re ρ" in page


def test_a_second_server_cannot_take_a_port_that_is_in_use():
    labctl.run("jkmw", simulate=True, out="run", report=False)
    first, link = create_server(Path("run"), "localhost", 0)
    try:
        with pytest.raises(labctl.LabctlError, match="Try another --port"):
            create_server(Path("run"), "localhost", int(link.split(":")[-1].strip("/")))
    finally:
        first.close()
