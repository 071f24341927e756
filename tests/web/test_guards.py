"""The console moves motors and writes files, so every route has the same guards."""

import base64
import os
from pathlib import Path

import pytest
from browsing import ask, console
from helpers import bench_like

import labctl
from labctl.web.routes import COMMANDS, QUESTIONS

MARKS_ITS_RUN = """
import pathlib, labctl
pathlib.Path("loaded").touch()

@labctl.experiment
def rate(bench, seconds: float = 1.0):
    '''Count once.'''
    bench.wait(0)
    bench.record(counts=bench.count(seconds).coincidences, seconds=seconds)

class Mount:
    def move(self, position): ...
    def position(self): return 0
"""


@pytest.fixture
def outside(monkeypatch):
    """Make a run beside the console's folder, and then work in that folder."""
    folder = labctl.run("jkmw", simulate=True, out="secret", report=False).folder.resolve()
    Path("lab").mkdir()
    monkeypatch.chdir("lab")
    return folder


def test_every_route_wants_the_secret_this_host_and_its_own_page():
    with console(simulate=True) as link:
        wrong = link.rsplit("/", 2)[0] + "/wrong/"
        questions = dict.fromkeys([*QUESTIONS, "export", "static/console/main.js", "static/plotly.js"])
        for route, fields in (questions | {command: {} for command in COMMANDS}).items():
            assert ask(wrong + route, fields)[0] == 403
            assert ask(link + route, fields, Host="example.invalid")[0] == 403
            assert ask(link + route, fields, Origin="http://example.invalid")[0] == 403
        for command in COMMANDS:
            assert ask(link + command, {}, **{"Content-Type": "text/plain"})[0] == 400
            assert ask(link + command)[0] == 404
        assert ask(link + "note", {"text": "x" * 70_000})[0] == 413
        assert {ask(f"{link}static/{name}")[0] for name in ("../../web/lab.py", "__init__.py", "none.js")} == {404}


@pytest.mark.parametrize(
    "odd", [None, [], {"a": 1}, "\x00", "\ud800", 1e308, "x" * 3000], ids=lambda odd: ascii(odd)[:9]
)
def test_odd_fields_are_refused_and_never_break_a_route(odd):
    names = "what position by seconds task job folder text name content jobs parts example request number pair"
    with console(simulate=True, speed=50) as link:
        for command in COMMANDS.keys() - {"reload", "doctor", "home"}:
            status, text = ask(link + command, dict.fromkeys(names.split(), odd))
            assert status in (200, 400), (command, text)
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_no_request_reaches_outside_the_folder(outside):
    names = ["../secret", str(outside), "runs/../../secret", "..\\secret", "C:secret", "//host.invalid/share"]
    if os.name != "nt":
        Path("linked").symlink_to(outside)
        names.append("linked")
    with console(simulate=True) as link:
        assert link.get("runs.json") == [] and link.get("figures.json") == {}
        for name in names:
            for route in ("stored.json", "report.json", "progress.json", "export", "note", "resume", "steer-night"):
                assert "not within" in link.refusal(route, folder=name, kind="json", text="hello", request="stop")
            assert "not within" in link.refusal("compare.json", first=name, second=name)
            scan = {"task": "scan", "sequence": f"{name}/sequence.yaml"}
            for command, fields in [("start", scan), ("forecast", scan), ("plan-night", {"jobs": [scan]})]:
                assert "not within" in link.refusal(command, **fields)
            text = link.get("bench-text.json")["text"]
            refusal = link.refusal("save-bench", text=f"{text}calibration: '{name}/c.yaml'\n", based_on=text)
            assert "not within" in refusal
        counts = base64.b64encode((outside / "counts.csv").read_bytes()).decode()
        assert "secret" in link.refusal("import", name="a.csv", content=counts, target="../secret")
        for name in ("../../up.py", "run.json", "CON", "C:\\x\\..\\up.py"):
            folder = Path(link.post("import", name=name, content=counts)["folders"][0])
            (kept,) = folder.glob("counts-*")
            assert kept.suffix in (".txt", ".json") and not (folder / "run.json").exists()
    assert not (outside / "notes.json").exists() and not list(outside.parent.rglob("*.py"))


@pytest.mark.skipif(os.name == "nt", reason="A link needs a privilege there.")
def test_runs_may_be_a_link_to_a_data_disk_but_a_report_may_not_be_a_link_out(outside):
    Path("runs").symlink_to(outside.parent / "disk")
    (outside.parent / "disk").mkdir()
    labctl.run("jkmw", simulate=True, report=False)
    with console(simulate=True) as link:
        assert link.get("stored.json", folder="runs/0001")["status"] == "finished"
        Path("runs/0001/report.html").symlink_to(outside / "run.json")
        assert "leads out" in link.refusal("report.json", folder="runs/0001")


def test_no_code_is_run_unless_it_was_named_at_the_start():
    Path("ours.py").write_text(MARKS_ITS_RUN)
    with labctl.open_bench(simulate=True) as bench:
        bench.experiment("ours.py", report=False)
    journal = Path("runs/0001/journal.jsonl")
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:3]))
    for name in ("loaded", "runs/0001/result.json", "runs/0001/headline.json"):
        Path(name).unlink()

    with console(bench=bench_like("thorlabs", "b.yaml"), simulate=True, speed=100) as link:
        for task in ("experiment", "ours.py:rate"):
            assert "not a known task" in link.refusal("start", task=task, file="ours.py")
            assert "not a known task" in link.refusal("start-night", jobs=[{"task": task, "file": "ours.py"}])
        assert "--experiment" in link.refusal("resume", folder="runs/0001")
        planned = link.post("plan-night", jobs=[{"task": "chsh", "experiment": "ours.py"}], bench="ours.py")
        assert "ours" not in planned["text"]
        text = link.get("bench-text.json")["text"]
        for keys in ("{driver: 'ours.py:Mount'}", "{driver: picoquant, library: x.dll}"):
            edited = text.replace("devices:\n", f"devices:\n  oven: {keys}\n")
            assert "never takes" in link.refusal("save-bench", text=edited, based_on=text)
    assert not Path("loaded").exists()

    with console(simulate=True, speed=100, experiment=["ours.py"]) as link:
        offer = link.get("bench.json")["offers"][-1]
        assert (offer["about"], offer["fields"][0]["name"]) == ("Count once.", "set.seconds")
        assert link.done("resume", folder="runs/0001")["jobs"][0]["status"] == "finished"
        link.done("start", task=offer["task"], **{"set.seconds": "3"})
        assert Path("runs/0002/records.csv").read_text().split()[1].endswith(",3")
        assert link.post("plan-night", jobs=[{"task": offer["task"], "set.seconds": "3"}])["runs"] == 1


def test_a_console_that_was_started_on_twins_stays_on_them():
    with console(bench=bench_like("thorlabs", "b.yaml"), simulate=True) as link:
        assert "never touches" in link.refusal("reload", simulate=False)
        link.post("reload")
        assert link.get("state.json")["origin"] == "simulated"
