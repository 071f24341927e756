"""What lies behind the view Runs."""

import base64
import json
import shutil
from pathlib import Path

import pytest
from browsing import console
from helpers import KET, ROOT, distance, matrix, mean_counts, noisy

import labctl

DATA = ROOT / "tests" / "data"


def dropped(link, text, **fields):
    return link.post("import", name="ours.csv", content=base64.b64encode(text.encode()).decode(), **fields)["folder"]


def table(rho, heading="counts"):
    return f"projector,{heading}\n" + "".join(f"{label},{n:.0f}\n" for label, n in mean_counts(rho, 1e5).items())


def test_all_that_any_release_has_stored_is_listed_and_opens():
    for folder in DATA.glob("version*"):
        shutil.copytree(folder, folder.name)
    Path("runs/0001").mkdir(parents=True)
    Path("runs/0001/run.json").write_text("{")
    with console(simulate=True) as link:
        rows = {row["folder"]: row for row in link.get("runs.json")}
        manifests = [path for name in ("run", "campaign", "import") for path in Path().rglob(f"{name}.json")]
        outermost = [path for path in manifests if not any((up / "run.json").exists() for up in path.parents[1:])]
        assert rows.keys() == {path.parent.as_posix() for path in outermost}
        assert [folder for folder, row in rows.items() if row["status"] == "damaged"] == ["runs/0001"]
        assert rows["version1"]["kind"] == "campaign" and rows["version7/imports/0001"]["note"] == "from the old lab"
        for folder in rows:
            assert link.get("stored.json", folder=folder)["folder"] == folder
        stored = json.loads(Path("version7/imports/0001/result.json").read_text())
        again = json.loads(link.get("export", folder="version7/imports/0001", kind="json"))
        assert distance(matrix(again["rho"]), matrix(stored["rho"])) < 1e-4 and again["target"] == "psi4"


def test_a_note_reaches_the_listing_and_the_exports_and_leaves_the_run_as_it_was():
    folder = labctl.run("jkmw", simulate=True, note="first", report=False).folder
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with console(simulate=True) as link:
        for text in ("=second", "third"):
            link.post("note", folder="runs/0001", text=text)
        assert labctl.runs()[0].note == "first; =second; third"
        assert "third" in json.loads(link.get("export", folder="runs/0001", kind="json"))["notes"]
        assert link.get("export", folder="runs/0001", kind="latex").count(b"\\\\") >= 3
        (folder / "notes.json").write_text("{")
        assert "damaged" in link.refusal("note", folder="runs/0001", text="fourth")
        assert labctl.runs()[0].status == "finished"
    assert all(path.read_bytes() == content for path, content in before.items())
    assert [path.name for path in Path().iterdir()] == ["runs"]


def test_dropped_files_are_read_with_the_forms_fields_and_compared():
    first, second = noisy(KET, 0.1), noisy(KET.conj(), 0.1)
    with console(simulate=True) as link:
        odd = table(second, "x,y").replace("\n", ",7\n").replace("y,7", "y")
        refusal = link.refusal("import", name="ours.csv", content=base64.b64encode(odd.encode()).decode())
        assert refusal.startswith("counts-ours.csv") and not list(Path("imports").iterdir())
        folders = dropped(link, table(first)), dropped(link, odd, column="counts=x")
        compared = link.get("compare.json", first=folders[0], second=folders[1])
        assert distance(matrix(compared["sides"][1]["rho"]), second) < 0.002
        assert f"{distance(first, second):.2f}"[:3] in compared["finding"]
        assert link.get("figures.json")[folders[0]]["figures"]["Purity"][0] == pytest.approx(0.8575, abs=0.002)
        too_large = base64.b64encode(b"1" * 20_000_001).decode()
        assert "limit of 20 MB" in link.refusal("import", name="big.csv", content=too_large)
