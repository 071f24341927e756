"""Scripts on an open bench, and users' own experiments."""

import inspect
import json
import runpy
import shutil
import textwrap
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from helpers import KET, ROOT, STANDARD, STATE, Killed, distance, matrix, points_in, product_ket, pure, records, save

import labctl
from labctl.records.journal import Writer
from labctl.simulators.twins import TwinAxis

QUICK = {"simulate": True, "seed": 1, "report": False}
LOOP = """
@labctl.experiment
def loop(bench, rounds: int = 2):
    bench.run(["HH", "VV"], state="0.6HH+0.8iVV")
    angle = bench.positions()["pump"]
    for _ in range(rounds):
        bench.move("HH", pump=angle)
        reading = bench.count(0.5)
        angle -= reading.coincidences / 50
        result = bench.run("jkmw", dwell=1)
        bench.record(pump=angle, concurrence=result.concurrence, compensator=result.conditions["compensator"])
    return angle
"""


def own(code, name="own.py"):
    Path(name).write_text("import labctl\n" + textwrap.dedent(code), encoding="utf-8")
    return name


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def counts(folder):
    journals = sorted(Path(folder).rglob("journal.jsonl"))
    return [[(point["step"], point["outcomes"]) for point in points_in(journal)] for journal in journals]


def killed_at(monkeypatch, write, action):
    """Do something, and die at a write to any journal. Tell whether it came to that."""
    left, whole = iter(range(write, -(10**6), -1)), Writer._write

    def dying(writer, line):
        if next(left) <= 0:
            raise Killed
        whole(writer, line)

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "_write", dying)
        try:
            action()
        except Killed:
            return True
    return False


@pytest.mark.parametrize(
    ("command", "arguments", "key"),
    [
        ("run", ["optimal"], "rho"),
        ("chsh", [], "s"),
        ("fringes", [], "visibility"),
        ("sweep", ["delay", 1.8, 2.2], "counts"),
    ],
)
def test_a_script_and_the_command_line_agree_for_one_seed(cli, command, arguments, key):
    flags = ["--bench", "worn", "--simulate", "--seed", 5, "--mix", 0.1, "--no-report", "--json"]
    theirs = json.loads(cli(command, *arguments, *flags).stdout)[key]
    with labctl.open_bench("worn", simulate=True, seed=5, mix=0.1) as bench:
        first, second = (getattr(bench, command)(*arguments, report=False).to_json()[key] for _ in range(2))
    assert first == theirs != second


def test_each_run_on_a_bench_has_noise_of_its_own():
    with labctl.open_bench(simulate=True, seed=1) as bench:
        runs = [bench.run("jkmw", order="listed", report=False).folder for _ in range(3)]
        assert labctl.run("jkmw", mix=0.5, **QUICK).purity < 0.6  # That is another bench.
    assert len({str(counts(folder)) for folder in runs}) == 3


def test_kets_and_lists_stand_for_states_and_sequences():
    kets = np.array([product_ket(label) for label in STANDARD])
    with labctl.open_bench(simulate=True, seed=1) as bench:
        result = bench.run(kets, state=KET, target=list(KET.conj()), dwell=100, report=False)
        assert distance(result.rho, pure(KET)) < 0.02 and result.protocol == "standard"
        assert result.fidelity == pytest.approx(abs(KET @ KET) ** 2, abs=0.02)
        bench.move(product_ket("DL"))
        assert bench.count(100).coincidences / 5e4 == pytest.approx(abs(product_ket("DL").conj() @ KET) ** 2, abs=0.01)
        assert bench.move({"hwp_a": 3}, splitter="bell", delay=1) == {"hwp_a": 3, "splitter": 2, "delay": 1}
        for call in (bench.move, lambda: bench.move(pumb=1), lambda: bench.run([]), lambda: bench.record(x=1)):
            with pytest.raises(labctl.InputError):
                call()
    with pytest.raises(labctl.InputError, match="no longer open"):
        bench.count()
    assert len(labctl.plan(["HH", [0, 1, 1j, 0]], state=KET).steps) == 2


def test_editors_and_notebooks_are_told_the_arguments():
    assert {"axis", "points", "bench", "target", "trace"} <= inspect.signature(labctl.sweep).parameters.keys()
    assert list(inspect.signature(labctl.OpenBench.run).parameters)[:2] == ["self", "sequence"]
    assert "window_ns" in inspect.signature(labctl.export).parameters


def test_a_new_kind_of_experiment_is_one_file(cli, monkeypatch, tmp_path, spawn):
    """The file is the one that the architecture's page shows."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    shutil.copytree(ROOT / "labctl", "site/labctl")
    for name in ("config", "drivers", "sequences", "simulators"):
        shutil.copytree(ROOT / name, f"site/labctl/{name}")
    Path("site/labctl/experiments/kinds/stability.py").write_text(page.split("```python\n")[1].split("```")[0], "utf-8")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))

    def run(*arguments):
        process = spawn(*arguments, encoding="utf-8", errors="replace")
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        return output

    found = json.loads(run("stability", "--gates", 30, "--simulate", "--seed", 1, "--out", "run", "--json"))
    assert len(found["curves"][0]["y"]) == 30 and "<img" in Path("run/report.html").read_text(encoding="utf-8")
    journal = Path("run/journal.jsonl")
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:9]))
    assert json.loads(run("resume", "run", "--json", "--no-report"))["curves"] == found["curves"]
    campaign = save("c.yaml", jobs=[{"routine": "stability", "gates": 5}])
    assert "5 gates" in run("campaign", "run", campaign, "--simulate", "--no-report")


def test_it_resumes_from_a_kill_at_any_write(monkeypatch):
    whole = labctl.experiment(own(LOOP), out="whole", **QUICK)
    assert [row["concurrence"] for row in whole.records] == pytest.approx([0.96, 0.99], abs=0.15)
    writes = sum(len(records(journal)) + 1 for journal in Path("whole").rglob("journal.jsonl"))
    ends_of_runs = [7, 8, 9, 10, 11]
    for write in {*ends_of_runs, *np.random.default_rng(0).choice(writes, 6, replace=False).tolist(), writes - 1}:
        out = f"cut{write}"
        assert killed_at(monkeypatch, write, lambda out=out: labctl.experiment("own.py", out=out, **QUICK))
        killed_at(monkeypatch, 3, lambda out=out: labctl.resume(out, report=False))
        again = labctl.resume(out, report=False)
        assert again.records == whole.records and again.returned == whole.returned and counts(out) == counts("whole")


def test_what_it_records_becomes_a_table_a_plot_and_a_report(cli):
    own("""
    @labctl.experiment
    def odd(bench):
        for n in range(3):
            result = bench.run("jkmw")
            print("chatter")
            bench.record(n=n, y=n * n, y_error=0.1, text="=<b>", gap=float("nan"), z=1j, flag=result.fit.passed)
    """)
    found = json.loads(cli("experiment", "own.py", "--simulate", "--dwell", 2, "--out", "run", "--json").stdout)
    assert found["curves"][0].items() >= {"name": "y", "x": [0, 1, 2], "y": [0, 1, 4], "error": [0.1] * 3}.items()
    assert Path("run/records.csv").read_text().splitlines()[2].startswith("1,1,0.1,'=<b>,,")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<img" in page and "=&lt;b&gt;" in page and "4.00 ± 0.10" in page
    assert matrix(json.loads(Path("run/runs/0003/result.json").read_text())["rho"]) == pytest.approx(
        labctl.reconstruct("run/runs/0003").rho
    )
    assert points_in("run/runs/0001/journal.jsonl")[0]["seconds"] == 2 and Path("run/runs/0002/report.html").exists()
    assert len({str(each) for each in counts("run/runs")}) == 3


def test_its_arguments_are_its_options(cli):
    own("""
    import numpy
    from pathlib import Path

    @labctl.experiment
    def show(bench, must, n: int = 1, x=0.5, on=False, word="a", angles: list[float] = (),
             grid=numpy.zeros(1), dwell=1, at: tuple[str, ...] = ()):
        bench.record(said=repr([must, n, x, on, word, angles, grid, dwell, at]))
    """)
    command = "experiment", "own.py", "--simulate", "--no-report"
    settings = ["must=2.5", "n=3", "x=2", "on=yes", "word=007", "angles=0,10", "grid=[1, 2]", "at=HH,VV"]
    found = json.loads(cli(*command, *(f"--set={each}" for each in settings), "--dwell", 4, "--json").stdout)
    assert found["records"] == [{"said": "[2.5, 3, 2.0, True, '007', [0.0, 10.0], array([1, 2]), 4.0, ('HH', 'VV')]"}]
    for wrong, message in {
        "n=many": "n should be a whole number",
        "wort=1": "Did you mean 'word'",
        "n": "NAME=VALUE",
    }.items():
        assert message in cli(*command, "--set", "must=1", "--set", wrong, status=2).stderr
    assert "needs its argument must" in cli(*command, status=2).stderr and len(labctl.runs()) == 1


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def plain(bench): pass", "no experiment"),
        ("def f(:", "own.py:2: not valid Python"),
        ("import absent_module", "No module named 'absent_module'"),
        ("@labctl.experiment\ndef f(): pass", "must be the bench"),
        ("@labctl.experiment\ndef f(bench): pass\n@labctl.experiment\ndef g(bench): pass", "own.py:f"),
    ],
)
def test_a_file_that_cannot_run_is_refused_before_there_is_a_folder(cli, code, message):
    assert message in cli("experiment", own(code), "--simulate", status=2).stderr and not Path("runs").exists()


def test_a_changed_file_or_a_changed_mind_damages_nothing(cli, monkeypatch):
    text = """
    from pathlib import Path

    @labctl.experiment
    def fickle(bench):
        for angle in Path("angles.txt").read_text().split():
            try:
                bench.move(pump=float(angle))
                bench.record(counts=bench.count().coincidences)
            except Exception:
                pass
    """
    Path("angles.txt").write_text("10 20 30")
    assert killed_at(monkeypatch, 17, lambda: labctl.experiment(own(text), out="run", **QUICK))
    before = files("run")
    own(text + "# a remark")
    assert "has changed" in cli("resume", "run", status=2).stderr
    Path("own.py").unlink()
    assert "code.txt" in cli("resume", "run", status=2).stderr
    Path("own.py").write_bytes(b"\xef\xbb\xbf" + Path("run/code.txt").read_bytes().replace(b"\n", b"\r\n"))
    for angles, message in {
        "10 25 30": "asked for move(pump=25.0), where before it asked for move(pump=20.0)",
        "10": "this time it ended",
    }.items():
        Path("angles.txt").write_text(angles)
        assert message in cli("resume", "run", status=2).stderr
    assert files("run").items() >= before.items()
    Path("angles.txt").write_text("10 20 30")
    assert len(labctl.resume("run", report=False).records) == 3


def test_an_exception_shows_the_users_traceback_stops_the_motors_and_keeps_the_data(cli, monkeypatch):
    own("""
    from pathlib import Path

    def inverse(x):
        return 1 / x

    @labctl.experiment
    def fails(bench, far=False):
        bench.move(pump=10)
        bench.record(first=1)
        bench.move(pump=999 if far else 20)
        bench.record(first=inverse(Path("mended").exists()))
    """)
    stops = []
    monkeypatch.setattr(TwinAxis, "stop", lambda axis: stops.append(axis.identity))
    message = cli("experiment", "own.py", "--simulate", "--out", "run", status=1).stderr
    assert 'own.py", line 6, in inverse' in message and "ZeroDivisionError" in message
    assert "runner.py" not in message and "experiment.py" not in message and "twin of pump" in stops
    assert Path("run/records.csv").read_text().split() == ["first", "1"] and labctl.runs(".")[0].status == "failed"
    Path("mended").touch()
    assert labctl.resume("run", report=False).records == [{"first": 1}, {"first": 1}]
    assert (
        "own.py:12: pump cannot go to 999"
        in cli("experiment", "own.py", "--simulate", "--set", "far=1", status=2).stderr
    )


def test_a_mended_file_goes_on_when_the_user_says_so(cli):
    text = """
    @labctl.experiment
    def typo(bench):
        for n in range(3):
            bench.record(n=n, rate=SCALE * bench.count().coincidences if n < 2 else mistake)
    SCALE = 1
    """
    assert "--edited" in cli("experiment", own(text), "--simulate", "--out", "run", status=1).stderr
    own(text.replace("mistake", "7").replace("SCALE = 1", "SCALE = 2"))
    found = labctl.resume("run", edited=True, report=False)
    assert [row["rate"] for row in found.records] == [*(each[1][0]["coincidences"] for each in counts("run")[0]), 7]
    assert "other values of rate" in found.warnings[0] and "SCALE = 2" in Path("run/code-edited.txt").read_text()


def test_an_edit_is_on_record_before_the_new_code_adds_a_row(cli):
    text = """
    @labctl.experiment
    def stops(bench):
        for n in range(LAST):
            bench.record(y=SCALE * (n + 1))
        raise KeyboardInterrupt
    SCALE, LAST = 1, 2
    """
    assert "--edited" not in cli("experiment", own(text), "--simulate", "--out", "run", status=130).stderr
    own(text.replace("1, 2", "10, 3"))
    message = cli("resume", "run", "--edited", status=130).stderr
    cli(*message.split("To go on, run: labctl ")[-1].split(), status=130)
    found = labctl.export("run", out="a.json")
    assert [row["y"] for row in found.records] == [1, 2, 30] and "10, 3" in Path("run/code-edited.txt").read_text()
    assert ["other values of y" in text for text in found.warnings] == [True]
    assert sum("was edited" in note for note in found.notes) == 1


def test_resuming_keeps_a_delay_set_by_hand_and_waits_for_what_it_puts_back(monkeypatch):
    own("""
    @labctl.experiment
    def soak(bench):
        for angle in (20, 22.5):
            bench.move("Phi+", pump=angle)
            bench.wait(600)
            bench.record(counts=bench.count().coincidences, delay=bench.positions()["delay"])
    """)

    def start(out):
        with labctl.open_bench(simulate=True, seed=1) as bench:
            bench.move(delay=2.05)
            return bench.experiment("own.py", out=out, report=False)

    whole = start("whole")
    first_count = [record["type"] for record in records("whole/journal.jsonl")].index("point")
    assert killed_at(monkeypatch, first_count, lambda: start("cut"))
    assert labctl.resume("cut", report=False).records == whole.records and whole.records[1]["delay"] == 2.05
    ends = [
        datetime.fromisoformat(records(f"{out}/journal.jsonl")[n]["at"]) for out in ("whole", "cut") for n in (0, -1)
    ]
    assert (ends[1] - ends[0]).total_seconds() == pytest.approx(1200, abs=30)
    assert (ends[3] - ends[2]).total_seconds() == pytest.approx(1800, abs=30)


def test_bare_counts_do_not_go_on_after_the_delay_has_moved(monkeypatch):
    own("@labctl.experiment\ndef watch(bench):\n    bench.count(), bench.count()")
    with labctl.open_bench(simulate=True) as bench:
        bench.move("Phi+")
        assert killed_at(monkeypatch, 5, lambda: bench.experiment("own.py", out="run"))
        bench.move(delay=3)
        with pytest.raises(labctl.InputError, match=r"delay went from 2.0000 mm to 3.0000 mm.*move delay to 2 and"):
            bench.resume("run")


def test_jobs_keep_to_their_own_files_and_arguments_and_leave_the_source_as_they_found_it():
    for name, angle in (("first", 5), ("second", 10)):
        Path(name).mkdir()
        Path(name, "our_settings.py").write_text(f"ANGLE = {angle}")
        save(f"{name}/own.yaml", protocol="jkmw", dwell_s=200)
        code = "import our_settings\n@labctl.experiment\ndef f(bench, state='HV'):\n"
        own(
            code
            + "    bench.move(pump=our_settings.ANGLE)\n    bench.record(s=state, c=bench.run('own.yaml').concurrence)",
            f"{name}/own.py",
        )
    jobs = [{"experiment": "first/own.py"}, {"experiment": "second/own.py"}, {"sequence": "jkmw"}]
    assert labctl.run_campaign(save("c.yaml", jobs=jobs), out="n", **QUICK).runs[2].fidelity > 0.95
    rows = [labctl.resume(f"n/runs/000{n}", report=False).records[0] for n in (1, 2)]
    assert [row["c"] for row in rows] == pytest.approx(np.sin(np.radians([20, 40])), abs=0.03)
    labctl.run_campaign(save("c.yaml", jobs=[{"sequence": "jkmw", "state": "HH"}, jobs[0]]), out="m", **QUICK)
    assert labctl.resume("m/runs/0002", report=False).records[0]["s"] == "HV"


def test_only_starting_and_resuming_run_the_users_code(cli):
    own("""
    open("ran", "a").close()

    @labctl.experiment
    def quiet(bench):
        bench.record(x=bench.count().coincidences)
    """)
    labctl.experiment("own.py", out="run", **QUICK)
    Path("ran").unlink()
    campaign = save("c.yaml", jobs=[{"experiment": "own.py"}])
    for command in ("report run", "export run --out a.csv", "runs .", "resume run", f"campaign plan {campaign}"):
        cli(*command.split())
    cli("campaign", "service", campaign, "--simulate", "--out", "n")
    assert labctl.campaign_status("run")["status"] == "finished" and not Path("ran").exists()


def test_a_script_that_calls_its_own_experiment_can_be_resumed_without_starting_again(monkeypatch):
    own(
        LOOP
        + textwrap.dedent("""
    with labctl.open_bench(simulate=True, seed=1) as bench:
        result = loop(bench, 1, report=False)
    angle = result.returned
    log = open("printed", "w")
    """)
    )
    assert killed_at(monkeypatch, 20, lambda: runpy.run_path("own.py", run_name="__main__"))
    assert len(labctl.resume("runs/0001", report=False).records) == 1
    assert [path.name for path in Path("runs").iterdir()] == ["0001"] and not Path("printed").exists()


def test_a_function_with_no_file_keeps_its_exception_and_resumes_in_its_program():
    mended = []

    @labctl.experiment
    def local(bench, angles):
        for angle in 2 * angles:
            bench.move(pump=angle)
            bench.record(counts=outer.count().coincidences, mended=len(mended))
            assert mended or angle < 15

    with labctl.open_bench(simulate=True) as outer:
        with pytest.raises(AssertionError):
            local(outer, np.array([5, 10, 15]), out="run")
        with pytest.raises(labctl.InputError, match=r"local\.resume\(bench"):
            labctl.resume("run")
        mended.append(True)
        assert [row["mended"] for row in local.resume(outer, "run", report=False).records] == [0, 0, 1]
    assert [point["read_back"] for point in points_in("run/journal.jsonl")] == [{"pump": x} for x in (10, 20, 30)]


def test_it_is_a_campaigns_job_and_its_file_may_not_change_in_a_break(cli, monkeypatch):
    Path("plans").mkdir()
    own(LOOP, "plans/own.py")
    jobs = [{"experiment": "own.py", "set": {"rounds": 1}, "notes": "BBO"}, {"sequence": "jkmw", "target": STATE}]
    campaign = save("plans/c.yaml", jobs=jobs)
    assert killed_at(monkeypatch, 30, lambda: labctl.run_campaign(campaign, out="n", **QUICK))
    own(LOOP + "# changed", "plans/own.py")
    assert "has changed" in cli("campaign", "run", campaign, "--simulate", "--out", "n", status=2).stderr
    own(LOOP, "plans/own.py")
    night = labctl.run_campaign(campaign, out="n", **QUICK)
    assert night.tally == "2 of 2 runs done" and night.runs[0].finding.startswith("1 record")
    assert labctl.reconstruct("n/runs/0002").target == STATE
    with pytest.raises(labctl.InputError, match=r"c.yaml:3: jobs\[1\].rounds: unknown key"):
        labctl.plan_campaign(save("plans/c.yaml", jobs=[{"experiment": "own.py", "rounds": 1}]))


def test_the_example_of_a_map(cli):
    cli("init", "source_map")
    found = labctl.experiment("source_map.py", simulate=True, seed=1, set={"points": 4}, dwell=50)
    theta, phi, rate = np.array([[row[name] for name in ("pump", "compensator", "rate")] for row in found.records]).T
    expected = 500 * (1 + np.sin(np.radians(4 * theta)) * np.cos(np.radians(4 * phi))) / 4
    assert len(rate) == 16 and rate == pytest.approx(expected, abs=8) and (found.folder / "report.html").exists()


def test_the_example_of_a_loop_that_acts_on_its_results(cli):
    cli("init", "steer")
    found = labctl.experiment("steer.py", bench="realistic", dwell=20, **QUICK)
    rho = labctl.reconstruct(found.runs[-1]).rho
    assert 1 < len(found.records) < 6 and found.records[0]["fidelity"] < 0.6 < 0.9 < found.records[-1]["fidelity"]
    assert np.angle(rho[3, 0], deg=True) == pytest.approx(90, abs=2)
