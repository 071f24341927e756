import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import KET, ROOT, STATE, distance, matrix, pure

import labctl


def test_the_json_of_a_run(cli):
    outcome = cli("run", "all", "--simulate", "--state", STATE, "--seed", 1, "--out", "run", "--json", "--no-report")
    result = json.loads(outcome.stdout)
    for each in (result, *result["protocols"]):
        assert {"protocol", "method", "condition_number", "radius", "fidelity", "purity", "concurrence"} <= each.keys()
        assert {"deviance", "dof", "p_value"} <= each["fit"].keys() and each["errors"]["fidelity"] > 0
        assert distance(matrix(each["rho"]), pure(KET)) < 0.1
    assert len(outcome.stderr.splitlines()) == 49 and "\x1b" not in outcome.stderr
    assert json.loads(cli("resume", "run", "--json", "--no-report").stdout) == result


def test_the_json_of_a_plan(cli):
    plan = json.loads(cli("plan", "optimal", "--order", "listed", "--json").stdout)
    assert plan["total_s"] == pytest.approx(plan["motion_s"] + 140)
    assert plan["steps"][0].items() >= {"projector": "HH", "mode": "local", "dwell_s": 5.0}.items()
    assert plan["steps"][0]["angles"] == {"qwp_a": 0, "hwp_a": 0, "qwp_b": 0, "hwp_b": 0}
    assert "saves" in cli("plan", "optimal").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run optimel --simulate", "Did you mean 'optimal'"),
        ("run optimal --bench thorlabs --mix 0.1", "--simulate"),
        ("reconstruct paper:18", "paper:1 to paper:17"),
        ("reconstruct absent.csv", "does not exist"),
        ("reconstruct paper:1 --protocol mud", "Did you mean 'mub'"),
        ("resume .", "not a run folder"),
        ("compare paper:1 --out a.gif", "figure format"),
        ("calibrate dips --simulate", "Did you mean 'dip'"),
        ("move hwp_c 3 --simulate", "not a known axis"),
        ("campaign pause .", "not a campaign"),
        ("monitor .", "not the folder of a run"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli(*arguments.split(), status=2)
    assert message in outcome.stderr and not outcome.stdout


def test_a_failure_is_json_too(cli):
    assert "does not exist" in json.loads(cli("reconstruct", "absent.csv", "--json", status=2).stdout)["error"]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_survives_a_narrow_console(spawn, encoding):
    process = spawn(
        "reconstruct", "paper:1", "--target", "Φ−", env=os.environ | {"PYTHONIOENCODING": encoding}, encoding=encoding
    )
    output = process.communicate()[0]
    assert process.returncode == 0 and "Cernoch" in output and "Fidelity to Phi-" in output


def test_which_protocol(cli):
    rows = json.loads(cli("which-protocol", "--state", STATE, "--mix", 0.05, "--trials", 6, "--json").stdout)[
        "protocols"
    ]
    assert [row["duration_s"] for row in rows] == pytest.approx([200] * 5, abs=0.1)
    assert min(rows, key=lambda row: row["radius"])["protocol"] == "optimal"
    assert max(rows, key=lambda row: row["error"])["protocol"] == "jkmw"
    assert "has no Bell mode" in cli("which-protocol", "--bench", "teaching", "--budget", 600, "--trials", 2).stdout


def test_the_public_api():
    assert all(getattr(labctl, name).__doc__ for name in labctl.__all__)
    result = labctl.reconstruct("paper:9", resamples=0)
    assert result.rho.dtype == complex and result.errors is None
    assert all(hasattr(result, key) for key in result.to_json().keys() - {"format", "version"})


def test_data_of_format_version_1_opens_and_goes_on(cli):
    """The folder is a campaign that was cut short after a calibration and one and a half runs. Never rewrite it."""
    shutil.copytree(ROOT / "tests" / "data" / "version1", "old")
    stored = json.loads(Path("old/runs/0001/result.json").read_text())
    for source in ("old/runs/0001", "old/runs/0001/counts.csv"):
        assert distance(labctl.reconstruct(source, resamples=0).rho, matrix(stored["rho"])) < (
            0.02 if "csv" in source else 1e-4
        )
    assert labctl.resume("old/calibrations/0001", report=False).values["dip.centre_mm"] == pytest.approx(2, abs=0.005)
    runs = json.loads(
        cli("campaign", "run", "old/campaign.yaml", "--simulate", "--out", "old", "--no-report", "--json").stdout
    )["runs"]
    assert np.min([run["fidelity"] for run in runs]) > 0.95 and len(runs) == 2


def test_calibrations_of_format_version_2_open_and_give_what_they_gave():
    """The folder has a calibration of dual, a run under it, and a self-calibration. Never rewrite it."""
    stored = ROOT / "tests" / "data" / "version2"
    result = json.loads((stored / "run" / "result.json").read_text())
    assert distance(labctl.reconstruct(stored / "run", resamples=0).rho, matrix(result["rho"])) < 1e-4
    assert labctl.plan(
        "optimal", bench=stored / "run" / "bench.yaml", calibration=stored / "run" / "calibration.yaml"
    ).steps
    learnt = labctl.reconstruct("paper:4", protocol="standard", calibration=stored / "self.yaml", resamples=0)
    assert learnt.fit.deviance < 100 and learnt.purity == pytest.approx(0.975, abs=0.01)


def test_routines_of_format_version_1_open_and_go_on():
    """The folder is a campaign that was stopped after a sweep and part of a Bell test. Never rewrite it."""
    shutil.copytree(ROOT / "tests" / "data" / "version1-routines", "old")
    stored = json.loads(Path("old/runs/0001/result.json").read_text())
    assert labctl.export("old/runs/0001", out="sweep.json").fit.maximum_at == pytest.approx(stored["fit"]["maximum_at"])
    night = labctl.run_campaign("old/campaign.yaml", simulate=True, out="old", report=False)
    assert night.tally == "3 of 3 runs done"
    assert labctl.resume("old/runs/0002", report=False).s == pytest.approx(8**0.5, abs=0.15)
    assert labctl.resume("old/runs/0003", report=False).visibility["D"] > 0.95


def test_runs_and_campaigns_of_version_2_and_calibrations_of_version_3_open_and_go_on():
    """The night was stopped after a calibration, a scan and half of a user's experiment. Never rewrite it."""
    shutil.copytree(ROOT / "tests" / "data" / "version3", ".", dirs_exist_ok=True)
    stored = json.loads(Path("night/runs/0001/result.json").read_text())
    result = labctl.reconstruct("night/runs/0001", resamples=0)
    assert distance(result.rho, matrix(stored["rho"])) < 1e-4 and result.conditions == stored["conditions"]
    calibration = labctl.resume("night/calibrations/0001", report=False)
    assert calibration.values["detector_b.delay_ns"] == pytest.approx(-12, abs=0.05)
    assert calibration.parts["dip"].stated["dip.centre_mm"] == 2
    assert [run.status for run in labctl.runs("night")] == ["finished", "finished", "stopped"]
    assert labctl.run_campaign("night/campaign.yaml", simulate=True, out="night", report=False).tally.startswith(
        "2 of 2"
    )
    records = labctl.resume("night/runs/0002", report=False).records
    assert [row["concurrence"] for row in records] == pytest.approx(np.sin(np.radians([20, 40])), abs=0.15)


def test_calibrations_of_version_4_their_checks_and_exported_counts_open_and_go_on():
    """The night was stopped after a check that amended the calibration, and one of two scans. Never rewrite it."""
    shutil.copytree(ROOT / "tests" / "data" / "version4", ".", dirs_exist_ok=True)
    stored = json.loads(Path("night/runs/0001/result.json").read_text())
    for source in ("night/runs/0001", "night/runs/0001/counts.csv"):
        assert distance(labctl.reconstruct(source, resamples=0).rho, matrix(stored["rho"])) < 1e-3
    assert labctl.resume("night/checks/0001", report=False).moved == ["hwp_b"]
    warned = labctl.run("jkmw", bench="bench.yaml", simulate=True, calibration="cal.yaml", report=False)
    assert "found a change of hwp_b" in warned.warnings[0]
    night = labctl.run_campaign("night/campaign.yaml", simulate=True, out="night", report=False)
    assert night.tally.startswith("2 of 2 runs done") and not any(run.doubt for run in night.runs)


def test_listing_runs_imports_nothing_slow(spawn):
    labctl.run("jkmw", simulate=True, report=False)
    listed, imports = spawn("runs", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).communicate()
    assert "jkmw" in listed and "typer" in imports and "numpy" not in imports
