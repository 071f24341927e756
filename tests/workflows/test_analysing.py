"""`analyse` gives what the experiment of each kind does, and every command reads counts in one way."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, distance
from labtables import save_table

import labctl
from labctl.cli.registry import command_named

DATA = ROOT / "tests" / "data"
HARD = DATA / "lab-files" / "hard"
# Its linear correlations are lopsided, so that exchanging the photons or two settings shows.
TILTED = "0.8HH+0.2HV-0.1VH+0.55VV"
QUIETLY = {"simulate": True, "seed": 1, "report": False}


def test_a_bell_test_from_a_table_is_the_runs():
    run = labctl.chsh(state=TILTED, **QUIETLY)
    rows = [(each.a.angle_deg, each.b.angle_deg, each.coincidences["A-B"], 0) for each in run.counts]
    path = save_table("bell.csv", ["alice", "bob", "counts", "acc"], zip(*rows, strict=True))
    found = labctl.analyse(path, target=TILTED, report=False)
    assert type(found) is type(run) and found.to_json().keys() == run.to_json().keys()
    for name in ("s", "net_s", "violation", "expected_s"):
        assert found[name] == pytest.approx(run[name], rel=1e-4), name
    assert found.errors.s == pytest.approx(run.errors.s)
    lit = save_table(
        "lit.csv", ["alice", "bob", "counts", "acc"], zip(*((a, b, n + 300, 300) for a, b, n, _ in rows), strict=True)
    )
    with_accidentals = labctl.analyse(lit, report=False)
    assert with_accidentals.s < 2.5 and with_accidentals.net_s == pytest.approx(run.s)
    for each in found.correlations:  # Each is named by the angles that it was counted at.
        assert each.value == pytest.approx(each.expected, abs=4 * each.error)
    assert labctl.analyse(run.folder, report=False).s == run.s
    assert labctl.analyse(shutil.copy(run.folder / "counts.csv", "own.csv"), report=False).s == pytest.approx(run.s)


def test_fringes_from_a_table_are_the_runs_whichever_photon_turns():
    run = labctl.fringes(state=TILTED, mix=0.1, **QUIETLY)
    own = labctl.analyse(shutil.copy(run.folder / "counts.csv", "own.csv"), target=TILTED, report=False)
    for name in ("visibility", "maximum_deg", "target_visibility"):
        assert own[name] == pytest.approx(run[name], abs=1e-6), name
    rows = [
        (x, fixed, round(y))
        for fixed, each in zip((0, 90, 45, 135), run.curves, strict=True)
        for x, y in zip(each.x, each.y, strict=True)
    ]
    path = save_table("turned.csv", ["PolA", "PolB", "counts"], zip(*rows, strict=True))
    turned = labctl.analyse(path, target="0.8HH+0.2VH-0.1HV+0.55VV", report=False)
    assert turned.fixed_photon == "B" and "photon A's fringe" in turned.finding
    assert turned.visibility == pytest.approx(run.visibility, abs=1e-3)
    assert turned.target_visibility == pytest.approx(run.target_visibility)


def test_a_dip_from_a_table_is_the_sweeps():
    run = labctl.sweep("delay", 1.8, 2.2, **QUIETLY)
    found = labctl.analyse(save_table("dip.csv", ["stage (mm)", "cc"], [run.positions, run.counts]), report=False)
    assert (found.routine, found.projector, found.unit) == ("sweep", "dip", "mm")
    assert (found.fit.centre, found.fit.fwhm) == pytest.approx((run.fit.centre, run.fit.fwhm), abs=2e-4)
    own = labctl.analyse(run.folder / "counts.csv", report=False)
    assert own.fit.centre == pytest.approx(run.fit.centre, abs=1e-4) and own.origin == "simulated"


def test_a_state_is_as_reconstruct_gives_it():
    assert (
        labctl.analyse("paper:4", resamples=20, report=False).to_json()
        == labctl.reconstruct("paper:4", resamples=20).to_json()
    )


def test_pages_and_exports(cli):
    printed = cli("analyse", HARD / "chsh.csv").stdout
    assert "S = 2.599" in printed and printed.endswith("Report: chsh-report.html\n")
    assert "The 16 counts" in Path("chsh-report.html").read_text(encoding="utf-8")
    for name in ("chsh.csv", "fringes.csv", "dip.csv"):
        written = labctl.export(HARD / name, out=f"out-{name}")
        assert labctl.analyse(f"out-{name}", report=False).finding == written.finding
    assert "--method has no bearing on a dip" in cli("analyse", HARD / "dip.csv", "--method", "linear", status=2).stderr


def test_reconstruct_points_to_analyse(cli):
    shutil.copy(HARD / "fringes.csv", "my fringes.csv")
    said = cli("reconstruct", "my fringes.csv", "--window-ns", 3, status=2).stderr
    assert said.endswith('Run: labctl analyse "my fringes.csv" --window-ns 3\n')


def test_the_kind_settles_a_doubt():
    a, b = (each.ravel() for each in np.meshgrid(np.arange(0, 180, 45), np.arange(0, 180, 22.5), indexing="ij"))
    path = save_table("both.csv", "xyz", [a, b, (2e5 * (1 + 0.9 * np.cos(np.radians(2 * (a - b))))).round()])
    fringes = labctl.analyse(path, report=False)
    assert fringes.visibility == pytest.approx(dict.fromkeys("HDVA", 0.9), abs=1e-4) and "--kind chsh" in " ".join(
        fringes.notes
    )
    assert labctl.analyse(path, kind="chsh", report=False).s == pytest.approx(0.9 * 2 * 2**0.5, abs=1e-4)
    with pytest.raises(labctl.InputError, match="not the 16 settings"):
        labctl.analyse(HARD / "fringes.csv", kind="chsh")


def test_a_singlet_and_an_impossible_s():
    a, b = (each.ravel() for each in np.meshgrid([0, 45, 90, 135], [22.5, 67.5, 112.5, 157.5]))
    wave = np.cos(np.radians(2 * (a - b)))
    singlet = labctl.analyse(
        save_table("s.csv", "abn", [a, b, (1e4 * (1 - 0.9 * wave)).round()]), target="Psi-", report=False
    )
    assert (singlet.s, singlet.expected_s) == pytest.approx((0.9 * 8**0.5, 8**0.5), abs=1e-3)
    box = labctl.analyse(save_table("s.csv", "abn", [a, b, (1e4 * (1 + 1.2 * wave)).round()]), report=False)
    assert "No quantum state" in " ".join(box.warnings)


def test_every_command_that_reads_counts_takes_the_same_flags():
    flags = {
        name: {each.name for each in command_named(name).params}
        for name in ("analyse", "compare", "export", "report", "self-calibrate")
    }
    reading = {each.name for each in command_named("reconstruct").params} - {"sources", "as_json"}
    for name, own in flags.items():
        assert reading - own <= {"method", "target", "protocol", "resamples", "seed"}, name


@pytest.fixture
def folder():
    folder = Path(shutil.copytree(HARD / "4-archive", "lab data"))
    (folder / "s3.csv").rename(folder / "s10.csv")
    (folder / "s4.csv").write_text("projector,counts\nHH,many\n")
    (folder / "photo.png").write_bytes(b"\x89PNG")
    return folder


def test_a_folder_gives_a_row_for_each_file_and_a_bad_one_stops_nothing(cli, folder):
    shutil.copy(HARD / "chsh.csv", folder / "bell.csv")
    printed = cli("analyse", folder, "--resamples", 0, "--no-report", "--out", "results", status=1).stdout
    rows = list(csv.DictReader(Path("results/labctl-summary.csv").read_text(encoding="utf-8").splitlines()))
    assert [Path(row["source"]).stem for row in rows] == ["bell", "s0", "s1", "s2", "s4", "s5", "s6", "s7", "s10"]
    assert [row["kind"] for row in rows] == ["chsh", *["state"] * 3, "refused", *["state"] * 4]
    assert "'many' is not a number" in rows[4]["error"] and "'many' is not a number" in printed
    assert float(rows[8]["Purity"]) == pytest.approx(labctl.reconstruct(folder / "s10.csv", resamples=0).purity)
    found = json.loads(cli("reconstruct", folder / "s[0-2].csv", folder / "s7.csv", "--resamples", 0, "--json").stdout)
    assert [Path(each["source"]).stem for each in found["results"]] == ["s0", "s1", "s2", "s7"]
    assert "matches no file" in cli("reconstruct", folder / "*.xlsx", status=2).stderr
    assert "s4.csv was left out" in cli("compare", folder / "s[014].csv").stdout


def test_pages_of_several_sources_do_not_overwrite_each_other():
    for name in ("monday", "tuesday"):
        Path(name).mkdir()
        shutil.copy(HARD / "chsh.csv", name)
    labctl.analyse("*day/chsh.csv", out="pages")
    assert len(list(Path("pages").glob("*.html"))) == 2


def test_self_calibration_reads_a_labs_archive(folder):
    learnt = labctl.self_calibrate(folder, out="self.yaml", column="counts=TT", right_circular="H+iV", report=False)
    assert learnt.confirmed and len(learnt.states) == 7 and "s4.csv was left out" in learnt.warnings[0]
    assert "H+iV" in Path("self.yaml").read_text(encoding="utf-8")


def test_a_group_that_gives_no_state_stops_no_other():
    header, *rows = (DATA / "lab-files" / "noisy" / "two-runs.csv").read_text().splitlines()
    Path("runs.csv").write_text("\n".join([header, *rows[:45]]))
    whole, cut = labctl.reconstruct("runs.csv", by="run", resamples=0)
    assert whole.fit.passed and "cannot determine" in cut.error


def test_saved_flags_apply_to_files_with_the_same_headings(folder):
    def rho(name, **flags):
        return labctl.reconstruct(folder / name, resamples=0, **flags).rho

    shutil.copy(DATA / "lab-files" / "noisy" / "clean.csv", folder)
    before = {name: rho(name) for name in ("s1.csv", "clean.csv")}
    unsaved = labctl.reconstruct(folder / "s0.csv", column="counts=d2", save_flags=True, resamples=0)
    assert "not saved" in " ".join(unsaved.warnings) and not (folder / "labctl-flags.yaml").exists()
    rho("s0.csv", right_circular="H+iV", save_flags=True)
    assert distance(rho("s1.csv"), before["s1.csv"].conj()) < 1e-4 < 0.1 < distance(rho("s1.csv"), before["s1.csv"])
    assert distance(rho("s1.csv", right_circular="H-iV"), before["s1.csv"]) < 1e-4
    assert distance(rho("clean.csv"), before["clean.csv"]) < 1e-4
    assert "--column counts=TT --right-circular H+iV" in labctl.reconstruct(folder / "s1.csv", resamples=0).notes[1]
    assert len(labctl.reconstruct(folder, resamples=0)) == 9


def test_a_folders_table_names_saved_flags_and_keeps_tiny_delays(cli, folder):
    labctl.reconstruct(folder / "s0.csv", save_flags=True, resamples=0)
    delay_s = np.linspace(-1e-12, 1e-12, 41)
    counts = 1e5 * (1 - 0.9 * 2 ** -(((delay_s - 2e-13) / 1.5e-13) ** 2))
    save_table("dip.csv", ["delay (s)", "counts"], [delay_s, counts.round()])
    printed = cli("analyse", folder / "s1.csv", "dip.csv", "--resamples", 0, "--no-report").stdout
    assert "For some files: The flags in" in printed and "2.000e-13 ±" in printed
    save_table("dip.csv", ["delay (m)", "counts"], [0.012 + 3e8 * delay_s, counts.round()])
    printed = cli("analyse", folder / "s1.csv", "dip.csv", "--resamples", 0, "--no-report").stdout
    assert "centre (m) 0.01206 ±" in printed and "± 0.00000" not in printed


def test_the_table_of_an_elliptical_bell_test_points_to_its_run():
    run = labctl.chsh(state="0.8HR+0.6iVD", **QUIETLY)
    path = shutil.copy(run.folder / "counts.csv", "own.csv")
    assert "elliptical settings" in labctl.analyse(path, kind="chsh", report=False).warnings[0]
    with pytest.raises(labctl.InputError, match="give its folder"):
        labctl.analyse(path, report=False)
    labctl.calibrate(out="calibration.yaml", **QUIETLY)
    with pytest.raises(labctl.InputError, match="give its folder"):
        labctl.analyse(path, calibration="calibration.yaml", report=False)


def test_saved_flags_of_version_1():
    """Never rewrite that folder."""
    clean = labctl.reconstruct(DATA / "lab-files" / "noisy" / "clean.csv", resamples=0)
    bare = labctl.reconstruct(DATA / "version8" / "bare.csv", resamples=0)
    assert distance(bare.rho, clean.rho) < 1e-3 and bare.fit.rows[0].counts == 2 * clean.fit.rows[0].counts
    assert labctl.reconstruct(DATA / "version8" / "scan.csv", resamples=0).right_circular == "H+iV"


@pytest.mark.parametrize(
    ("old", "new", "said"), [("version: 1", "version: 2", "Upgrade"), ("labels:", "lables:", "'labels'")]
)
def test_a_spoilt_file_of_flags_is_named(old, new, said):
    saved = Path(shutil.copytree(DATA / "version8", "data")) / "labctl-flags.yaml"
    saved.write_text(saved.read_text().replace(old, new))
    with pytest.raises(labctl.InputError, match=rf"labctl-flags.yaml:\d+: .*{said}"):
        labctl.reconstruct("data/bare.csv")


def test_saved_flags_do_not_decide_another_files_kind():
    x = np.arange(0, 181, 10)
    for name, counts in {
        "dip": 1 - 0.9 * 0.5 ** ((x - 90) ** 2 / 200),
        "fringe": 1 + 0.9 * np.cos(np.radians(2 * x)),
    }.items():
        np.savetxt(f"{name}.txt", np.column_stack([x, 1e4 * counts]), "%d")
    labctl.analyse("dip.txt", save_flags=True, report=False)
    assert labctl.analyse("fringe.txt", report=False).routine == "fringes"
    labctl.analyse("dip.txt", kind="dip", column="position=1", save_flags=True, report=False)
    assert labctl.analyse("fringe.txt", kind="fringes", report=False).visibility["fixed"] == pytest.approx(
        0.9, abs=1e-3
    )


def test_a_mistyped_name_is_not_left_out(cli):
    assert "does not exist" in cli("compare", "paper:1", "paper:2", "typo.csv", status=2).stderr
    assert "does not exist" in cli("self-calibrate", "paper:all", "typo.csv", "--out", "x.yaml", status=2).stderr


def test_that_one_files_time_is_a_clock_is_not_saved():
    rates = np.array([900, 100, 700, 300, 450, 550])
    save_table("monday.csv", ["projector", "counts", "time"], ["HVDARL", rates, [5, 17, 29, 41, 53, 65]])
    seconds = np.array([10, 10, 5, 5, 10, 10])
    save_table("tuesday.csv", ["projector", "counts", "time"], ["HVDARL", rates * seconds, seconds])
    for name, flags in (("monday.csv", {"save_flags": True}), ("tuesday.csv", {})):
        assert labctl.reconstruct(name, resamples=0, **flags).stokes == pytest.approx([0.8, 0.4, -0.1], abs=1e-3)
