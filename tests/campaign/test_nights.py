import csv
import json
import os
import shlex
import statistics
import threading
from dataclasses import replace
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import chaos
import pytest
from helpers import bench_like, emulated, launched, points_in, records, save

import labctl
from labctl import InputError, LabctlError
from labctl.campaign import launch, summary
from labctl.campaign.night import _NightWatch
from labctl.files.text import shell_word
from labctl.flags.campaign import CampaignOptions
from labctl.records.campaignfolder import CampaignFolder
from labctl.sequencer.engine import Observer

EVENING = datetime(2027, 3, 27, 17, tzinfo=UTC)


def night(outages=(), bench="ideal", simulation=None, without=(), **keys):
    campaign = save(
        "night.yaml", **{"states": ["psi4", "HV"], "sequences": ["jkmw"], "timezone": "Europe/Prague"} | keys
    )
    bench = bench_like(bench, "b.yaml", without, simulation={"outages": list(outages)} | (simulation or {}))
    folder = launched(campaign, bench=bench, simulate=True, seed=1, out="out", report=False, now=EVENING)
    return summary.outcomes(folder, folder.logbook())


def events():
    return [record["kind"] for record in records("out/events.jsonl") if record["type"] == "event"]


@pytest.mark.parametrize("seed", range(4))
def test_a_night_of_mishaps(tmp_path, seed):
    mishaps, damage = chaos.night(tmp_path, seed)
    assert mishaps["light"] and not damage


def test_the_audit_would_notice_dark_points(tmp_path, monkeypatch):
    monkeypatch.setattr(_NightWatch, "guard", lambda *_: None)
    assert chaos.night(tmp_path, seed=2)[1]["dark"]


def test_a_list_of_jobs_on_given_weekdays():
    jobs = [{"state": "psi4", "sequence": "jkmw", "repeats": 2}, {"state": "HV", "sequence": "mub", "dwell_s": 2}]
    repeat = {"weekdays": ["mon", "wed"], "times": 2}
    campaign = save("night.yaml", jobs=jobs, start="22:00", repeat=repeat, timezone="Europe/Prague")
    folder = launched(campaign, simulate=True, seed=1, out="out", report=False, now=EVENING)
    runs = summary.outcomes(folder, folder.logbook())
    assert [(run.state, run.status) for run in runs] == [("psi4", "done"), ("psi4", "done"), ("HV", "done")] * 2
    firsts = [
        next(record for record in records(journal) if record.get("purpose") == "scan")
        for journal in sorted(Path("out/runs").glob("*/journal.jsonl"))
    ]
    assert [point["seconds"] for point in firsts] == [5, 5, 2] * 2
    # Prague is two hours ahead from the Sunday between.
    hours = [f"{datetime.fromisoformat(point['at']).astimezone(UTC):%a %d %H}" for point in firsts]
    assert hours == ["Mon 29 20"] * 3 + ["Wed 31 20"] * 3


def test_the_morning(cli):
    campaign = save("night.yaml", name="<script>=x", states=["psi4", "-HV"], sequences="all", compare=True)
    command = "campaign", "run", campaign, "--simulate", "--seed", 1, "--out", "out", "--json"
    runs = json.loads(cli(*command).stdout)["runs"]
    assert [(run["state"], run["sequence"], run["status"]) for run in runs] == [
        ("psi4", "all", "done"),
        ("-HV", "all", "done"),
    ]
    assert all(run["fidelity"] > 0.99 and Path(run["folder"], "report.html").exists() for run in runs)
    page = Path("out/summary.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3 and 'href="runs/0002/report.html"' in page and "<script>" not in page
    rows = list(csv.DictReader(Path("out/summary.csv").read_text().splitlines()))
    assert (
        rows[1]["state"] == "'-HV" and rows[1]["fit_passed"] == "True" and rows[1]["report"] == "runs/0002/report.html"
    )
    assert events()[-1] == "parked" and Path("out/figures/ranges.pdf").exists()
    before = Path("out/events.jsonl").read_bytes()
    assert json.loads(cli(*command).stdout)["runs"] == runs and Path("out/events.jsonl").read_bytes() == before
    save("night.yaml", states=["HH"], sequences="all")
    assert "differs from the campaign" in cli(*command, status=2).stderr


@pytest.mark.parametrize("has_singles", [True, False])
def test_points_near_a_gap_are_retaken_and_never_erased(has_singles):
    runs = night([{"what": "light", "from_s": 50, "for_s": 1000}], simulation={"has_singles": has_singles})
    assert [(run.status, run.retaken > 0, run.fidelity > 0.97) for run in runs] == [
        ("done", True, True),
        ("done", False, True),
    ]
    assert (
        sum(record.get("purpose") == "scan" for record in records("out/runs/0001/journal.jsonl"))
        == 16 + runs[0].retaken
    )


@pytest.mark.parametrize(
    ("from_s", "for_s", "has_singles"),
    [(10, 15, False), (25, 6, True)],
    ids=["from the first probes into the first point", "most of one point"],
)
def test_a_gap_is_noticed_with_no_state_to_expect(from_s, for_s, has_singles):
    simulation = {"has_singles": has_singles, "emits": [{"state": "0.6HH+0.3iHV-0.5VH+0.5VV", "weight": 1}]}
    night(
        [{"what": "light", "from_s": from_s, "for_s": for_s}],
        simulation=simulation,
        states=[],
        sequences=[],
        jobs=[{"sequence": "jkmw"}],
    )
    points = {
        point["step"]: point for point in records("out/runs/0001/journal.jsonl") if point.get("purpose") == "scan"
    }
    ends_s = [(datetime.fromisoformat(point["at"]) - EVENING).total_seconds() for point in points.values()]
    assert len(ends_s) == 16
    assert not [end_s for end_s in ends_s if from_s < end_s < from_s + for_s + 5]


@pytest.mark.parametrize(
    ("bench", "state", "routine"), [("dual", "HH", "fringes"), ("ideal", "0.8HH+0.4HV+0.4VH+0.2VV", "chsh")]
)
def test_singles_that_follow_the_setting_are_no_loss_of_light_though_the_source_flickers(bench, state, routine):
    simulation = {"emits": [{"state": state, "weight": 1}], "pair_rate_hz": 2e4, "flicker": 0.06}
    night(bench=bench, simulation=simulation, states=[], sequences=[], jobs=[{"routine": routine, "target": "Phi+"}])
    assert "retake" not in events()


def test_rightly_dark_projectors_are_no_loss_of_light():
    assert not any(
        run.retaken
        for run in night(states=["HH", "VV", "Psi-"], sequences="optimal", simulation={"has_singles": False})
    )
    assert "dark" not in events()


def test_a_source_that_comes_back_dimmer_starts_the_run_over():
    fading = {"rate_drift": -0.9, "drift_period_s": 20_000}
    runs = night([{"what": "light", "from_s": 70, "for_s": 4800}], states=["psi4"], simulation=fading, sequences="mub")
    assert runs[0].retaken > 6 and runs[0].fit_passed and runs[0].fidelity > 0.95


def test_retries_are_bounded_and_the_rest_go_on(cli):
    bench = bench_like("ideal", "b.yaml", simulation={"outages": [{"what": "counter", "from_s": 30, "for_s": 20}]})
    campaign = save("night.yaml", states=["psi4", "HV"], sequences="jkmw", recovery={"retries": 3})
    outcome = cli(
        "campaign", "run", campaign, "--bench", bench, "--simulate", "--no-report", "--out", "out", "--json", status=1
    )
    assert [run["status"] for run in json.loads(outcome.stdout)["runs"]] == ["failed", "done"]
    assert events()[1:5] == ["retry"] * 3 + ["failed"]


def test_it_has_stopped_by_the_stop_time():
    runs = night([{"what": "light", "from_s": 16_500, "for_s": 9000}], start="22:30", stop_by="22:38", repeats=3)
    assert [run.status for run in runs] == ["done"] * 2 + ["skipped"] * 4
    assert datetime.fromisoformat(records("out/events.jsonl")[-1]["at"]) <= datetime(2027, 3, 27, 21, 38, tzinfo=UTC)


def test_a_clock_change_neither_skips_nor_doubles_a_run():
    runs = night(states=["HV"], start="01:30", stop_by="04:15", repeat={"every_min": 30})
    assert [f"{datetime.fromisoformat(run.ended_at).astimezone(UTC):%H:%M}"[:4] for run in runs] == [
        "00:3",
        "01:0",
        "01:3",
        "02:0",
    ]


def test_calibrations_at_the_start_and_at_intervals():
    keys = {"states": ["Phi+", "VV"], "sequences": "optimal", "repeats": 2, "calibrate": {"every_min": 5}}
    runs = night(bench="realistic", without=["prep_"], **keys)
    done = [
        record
        for record in records("out/events.jsonl")
        if record["type"] == "calibration" and record["status"] == "done"
    ]
    assert [record["before"] for record in done] == [0, 2]
    assert min(run.fidelity for run in runs) > 0.99
    assert (
        Path("out/runs/0003/calibration.yaml").read_text() == Path("out/calibrations/0002/calibrated.yaml").read_text()
    )


@pytest.mark.parametrize("keys", [{"simulation": {"overlap": 0}}, {"start": "22:30", "stop_by": "22:33"}])
def test_a_calibration_that_is_not_done_is_not_passed_over(keys):
    assert night(states=["HV"], calibrate={"parts": "dip"}, **keys)[0].status == "done"
    assert '"warning">1 of 1 runs done, 1 of 1 calibrations not done' in Path("out/summary.html").read_text("utf-8")


def test_the_plan_says_what_fits(cli):
    campaign = save(
        "night.yaml",
        states=["psi1", "psi2"],
        sequences="all",
        start="2099-01-01 22:30",
        stop_by="22:38",
        timezone="UTC",
    )
    plan = json.loads(cli("campaign", "plan", campaign, "--json").stdout)
    assert [entry["fits"] for entry in plan["timeline"]] == [True, False] and not plan["fits"]
    assert "Thu 01 Jan 22:30 UTC" in cli("campaign", "plan", campaign).stdout
    assert len(json.loads(cli("campaign", "plan", "paper", "--json").stdout)["timeline"]) == 17


@pytest.mark.parametrize(
    ("bench", "keys", "message"),
    [
        ("teaching", {}, "need an operator"),
        ("thorlabs", {"states": ["HH", "VV"]}, "night.yaml:3: states: .*needs an operator"),
        ("thorlabs", {"sequences": ["jkmw", "mubb"]}, r"sequences\[2\].*Did you mean 'mub'"),
        ("thorlabs", {"calibrate": {"parts": ["plates"]}}, "source_state"),
    ],
)
def test_what_cannot_run_unattended_is_refused_at_once(bench, keys, message):
    with pytest.raises(InputError, match=message):
        launch.planning.check(
            CampaignOptions(save("night.yaml", **{"sequences": ["jkmw"]} | keys), bench=bench), None, EVENING
        )


def test_devices_are_checked_at_launch(cli):
    with emulated("elliptec", "emulated.yaml") as rack:
        rack.unplug("counter")
        campaign = save("night.yaml", sequences="jkmw", start="2099-01-01 22:30")
        assert (
            "counter (" in cli("campaign", "run", campaign, "--bench", "emulated.yaml", "--out", "out", status=1).stderr
        )
    assert not Path("out").exists()


def test_the_disk_is_checked_at_launch_and_at_the_start(monkeypatch):
    free = iter([0, 10**9, 0])
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=next(free)))
    with pytest.raises(LabctlError, match="0 MB free"):
        night()
    night(states=["HH"], start="22:30")
    assert "disk" in events()


def test_steering_from_another_terminal(cli, spawn, until):
    command = (
        "campaign",
        "run",
        save("night.yaml", sequences="jkmw", repeats=2),
        "--simulate",
        "--no-report",
        "--out",
        "out",
    )
    process = spawn(*command, "--speed", 40)
    until(Path("out/runs/0001/counts.csv").exists)

    def status():
        return json.loads(cli("campaign", "status", "out", "--json").stdout)["status"]

    for request, expected in (("pause", "paused"), ("continue", "running"), ("stop", "stopped")):
        cli("campaign", request, "out")
        until(lambda expected=expected: status() == expected)
    assert process.wait() == 130 and "parked" in events()
    queue = Path("out/campaign.json")
    queue.write_text(queue.read_text().replace('"speed": 40.0', '"speed": null'))
    cli(*command, "--service")
    assert status() == "stopped"
    cli(*command)
    assert status() == "finished"


def test_a_console_that_nobody_reads_does_not_stall_it(spawn, until):
    save("long.yaml", protocol="jkmw", repeats=30)  # Its lines would fill the pipe six times.
    campaign = save("night.yaml", sequences="long.yaml")
    process = spawn("campaign", "run", campaign, "--simulate", "--no-report", "--out", "out", pipesize=4096)
    until(lambda: Path("out/summary.csv").exists())
    process.stderr.close()
    assert process.wait() == 0


@pytest.mark.skipif(os.name == "nt", reason="It needs signals.")
def test_real_drivers_through_a_restarted_emulator_and_a_kill(spawn, until):
    bench = bench_like("stepper", "b.yaml", simulation={"pair_rate_hz": 1e5})
    campaign = save("night.yaml", states=["psi4"], sequences="jkmw", dwell_s=0.1, recovery={"first_wait_s": 0.3})
    command = "campaign", "run", campaign, "--bench", "emulated.yaml", "--out", "out", "--no-report", "--json"
    folder = CampaignFolder(Path("out"))

    def has(points):
        return lambda: len(folder.run(0).ledger().measured) >= points

    with emulated(bench, "emulated.yaml", "psi4"):
        process = spawn(*command)
        until(has(3))
    until(lambda: "retry" in events())
    with emulated(bench, "emulated.yaml", "psi4"):
        until(has(9))
        process.kill()
        process.wait()
        (run,) = json.loads(spawn(*command).communicate()[0])["runs"]
    assert run["status"] == "done" and run["fidelity"] > 0.97
    assert len(folder.run(0).ledger().measured) == 16 and {"recovered", "resumed"} <= set(events())


def test_notifications_carry_no_token_into_any_file(monkeypatch, capfd):
    bodies = []

    class Inbox(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["message"])
            self.send_error(500)  # Failing must do no harm.

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Inbox) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("LABCTL_NOTIFY", f"json://127.0.0.1:{server.server_port}/s3cret")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        runs = night([{"what": "light", "from_s": 50, "for_s": 1000}], recovery={"longest_dark_min": 12})
        server.shutdown()
    assert [run.status for run in runs] == ["failed", "done"]
    assert all(
        any(word in body for body in bodies)
        for word in ("Still waiting", "failed. There was no light", "Finished: 1 of 2")
    )
    assert not any(b"s3cret" in path.read_bytes() for path in Path().rglob("*") if path.is_file())
    assert "s3cret" not in "".join(capfd.readouterr())


def test_a_real_night_keeps_the_pc_awake(monkeypatch):
    monkeypatch.setenv("WAKEPY_FAKE_SUCCESS", "1")
    from wakepy import modecount

    with launch._awake("measured", Observer()):
        assert modecount() == 1
    assert modecount() == 0


def test_service_files(cli):
    command = (
        "campaign",
        "service",
        save("my $night.yaml", sequences="jkmw"),
        "--simulate",
        "--out",
        "a & b",
        "--system",
    )
    assert "systemctl --user enable" in cli(*command, "systemd").stdout
    assert 'my $$night.yaml" "--out=' in Path("a & b/labctl-campaign.service").read_text()
    assert "schtasks /Run" in cli(*command, "windows").stdout
    task = ElementTree.parse("a & b/labctl-campaign.xml")
    assert task.find(".//{*}BootTrigger") is not None and task.find(".//{*}Arguments").text.endswith(
        'a & b" --simulate --service'
    )


def test_a_service_for_a_ttag_buffer_runs_on_the_desktop(cli):
    bench = bench_like("thorlabs", "b.yaml", devices={"counter": {"driver": "ttag"}})
    command = ("campaign", "service", save("n.yaml", sequences="jkmw"), "--bench", bench, "--out", "o", "--system")
    said, task = cli(*command, "windows").stdout, ElementTree.parse("o/labctl-campaign.xml")
    assert "only while you are logged on" in said and "/RP" not in said
    assert task.find(".//{*}LogonType").text == "InteractiveToken" and task.find(".//{*}BootTrigger") is None
    assert task.find(".//{*}WorkingDirectory").text == str(Path.cwd())
    cli(*command, "systemd")
    assert f"WorkingDirectory={Path.cwd()}\n" in Path("o/labctl-campaign.service").read_text()


@pytest.mark.parametrize("has_singles", [True, False])
def test_the_light_is_watched_with_two_detectors_in_each_arm(has_singles):
    gap, simulation = (
        [{"what": "light", "from_s": 40, "for_s": 300}],
        {"has_singles": has_singles, "efficiency_b2": 0.6},
    )
    runs = night(gap, "dual", simulation, sequences="optimal")
    assert [(run.status, run.retaken > 0, run.fidelity > 0.97) for run in runs] == [
        ("done", True, True),
        ("done", False, True),
    ]


def test_repeats_are_compared_with_their_quoted_errors():
    runs = night(
        states=["psi4"], repeats=5, simulation={"emits": [{"state": "psi4", "weight": 4}, {"state": "HV", "weight": 1}]}
    )
    fidelities, (fidelity, *_) = [run.fidelity for run in runs], summary.repeats(runs)
    assert (fidelity.mean, fidelity.scatter) == pytest.approx(
        (statistics.mean(fidelities), statistics.stdev(fidelities))
    )
    assert fidelity.consistent and "as quoted" in Path("out/summary.html").read_text(encoding="utf-8")
    assert not summary.repeats([replace(runs[0], fidelity=0.5), *runs[1:]])[0].consistent
    assert not fidelity.shared_error and fidelity.error_of_mean < 0.7 * fidelity.quoted_error
    # An error that is the same for every run, as a calibration's is, does not average away.
    shared = summary.repeats([replace(run, fidelity_error=0.3) for run in runs])[0]
    assert shared.error_of_mean == pytest.approx(0.3, rel=0.01) and shared.shared_error > 0.29


def test_files_that_a_spreadsheet_holds_stop_nothing(monkeypatch):
    replace = Path.replace

    def refuse(scratch, path):
        if path.name in ("summary.csv", "summary.html", "counts.csv"):
            raise PermissionError(13, "Access is denied")
        return replace(scratch, path)

    monkeypatch.setattr(Path, "replace", refuse)
    night = labctl.run_campaign(save("c.yaml", sequences="jkmw"), simulate=True, out="n", report=False, service=True)
    assert night.tally == "1 of 1 runs done" and "launched" in Path("n/service.log").read_text()
    assert Path("n/summary-complete.csv").exists() and Path("n/runs/0001/counts-complete.csv").exists()


def test_a_printed_path_suits_its_shell():
    assert shell_word(r"C:\my $5!\run", windows=True) == '"C:\\my $5!\\run"'
    assert shlex.split(shell_word("my $5!/it's", windows=False)) == ["my $5!/it's"]


def test_a_flawless_night_of_a_pure_state_scatters_as_quoted():
    campaign = save("night.yaml", states=["Phi+"], sequences=["steady"], repeats=12)
    found = labctl.run_campaign(campaign, bench="thorlabs", simulate=True, seed=0, out="out", report=False)
    assert len(found.repeats) == 3 and all(each.consistent for each in found.repeats)
    points = [point for run in found.runs for point in points_in(Path(run.folder, "journal.jsonl"))]
    delays = [point["commanded"]["delay"] for point in points if point["outcomes"][0].get("projector") == "Phi-"]
    assert statistics.pstdev(delays) < 0.0003  # To follow each re-centring's noise would give 0.0008.
