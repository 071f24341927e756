"""What each route of the console does. A question is a GET that changes nothing, and a command is a POST of JSON."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from labctl.errors import InputError, choose
from labctl.experiments.registry import experiment_of
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.dataset import MAX_BYTES
from labctl.records.runfolder import RunFolder
from labctl.web import archive, benchtext, calibrated, imports, keeping, wizard
from labctl.web.axes import named_positions
from labctl.web.forecast import forecast, homed_by
from labctl.web.forms import as_number
from labctl.web.jobs import Job
from labctl.web.lab import Lab
from labctl.web.meter import GATES_S, KEPT_GATES, REACHES_NS
from labctl.web.offers import title_of
from labctl.web.realigned import ask_before_resuming
from labctl.web.request import Request
from labctl.web.stored import Stored, compared
from labctl.workflows.doctor import doctor

Route = Callable[[Lab, Request], Any]


def _bench(lab: Lab, asked: Request) -> dict[str, Any]:
    """Say all that changes only when the bench is opened afresh."""
    found = {
        "folder": str(Path.cwd()),
        "path": lab.bench_path and str(lab.bench_path),
        "caution": benchtext.passed_over(lab.bench_path),
        "is_simulated": lab.is_simulated,
        "may_use_instruments": lab.may_use_instruments,
        "is_rehearsing": lab.is_rehearsing,
        "import_fields": imports.FORM.described(None),
        "most_upload_bytes": MAX_BYTES,
        "kept_gates": KEPT_GATES,
    }
    if not (setup := lab.setup):
        return found
    bench = setup.bench
    return found | {
        "devices": {
            role: {
                "driver": bench.counter_name if role == "counter" else bench.axes[role].driver_name,
                "where": driver.where,
                "places": {} if role == "counter" else named_positions(bench.axes[role].mount),
            }
            for role, driver in bench.drivers.items()
        },
        "layout": bench.layout.model_dump(mode="json"),
        "pairs": bench.pairs,
        "detectors": bench.detectors,
        "keepable": keeping.KEEPABLE,
        "prepares": bool(bench.preparers),
        "has_bell_mode": bench.has_bell_mode,
        "can_time": lab.controls.meter.can_time,
        "gates_s": GATES_S,
        "reaches_ns": REACHES_NS,
        "offers": lab.offers.described(bench),
    }


def _bench_text(lab: Lab, asked: Request) -> dict[str, Any]:
    path = lab.bench_path
    saves_to = path if benchtext.is_outside(path) else benchtext.place_for(path)
    return {"text": benchtext.text_of(path), "path": path and str(path), "saves_to": str(saves_to)}


def _check_bench(lab: Lab, asked: Request) -> dict[str, Any]:
    file = benchtext.checked(_whole(asked, "text"), lab.bench_path)
    changes = benchtext.changes(lab.setup.file, file) if lab.setup else []
    return {"changes": changes, "warnings": benchtext.remarks_on(file, lab.setup)}


def _name_calibration(lab: Lab, asked: Request) -> dict[str, str]:
    setup = lab.controls.runner.setup
    if not (path := setup.calibration_path or calibrated.spare(setup)):
        raise InputError("There is no calibration to name. Calibrate first.")
    return {"said": lab.name_calibration(path)}


def _whole(asked: Request, name: str) -> str:
    return str(asked.values.get(name) or "")


def _move(lab: Lab, asked: Request) -> None:
    position = as_number(asked.text("position"))
    lab.controls.axes.move(asked.text("what"), position or None, asked.text("state"), asked.agreed)


def _gate(lab: Lab, asked: Request) -> None:
    lab.controls.meter.gate_s = _one_of("gate", asked.number("seconds"), GATES_S)


def _histogram(lab: Lab, asked: Request) -> None:
    reach_ns = _one_of("reach", asked.number("reach_ns") or REACHES_NS[0], REACHES_NS)
    lab.controls.meter.time_pair(asked.text("pair"), reach_ns)


def _one_of(what: str, number: float, choices: tuple[float, ...]) -> float:
    return float(choose(what, f"{number:g}", [f"{each:g}" for each in choices]))


def _keep(lab: Lab, asked: Request) -> None:
    keepable = [role for role in keeping.KEEPABLE if role in lab.controls.runner.station.bench.axes]
    lab.keep(choose("axis whose position can be kept", asked.text("what"), keepable), asked.agreed)


def _forecast(lab: Lab, asked: Request) -> dict[str, Any]:
    offer = lab.offers.named(asked.text("task"))
    with lab.controls.adding_way_out(), offer.form.rewording():
        found = forecast(lab.controls.runner, lab.controls.axes, offer.experiment(asked.fields))
    return found | {"warnings": [offer.form.reworded(text) for text in found["warnings"]]}


def _add_job(lab: Lab, asked: Request, at_once: bool) -> None:
    offer, controls = lab.offers.named(asked.text("task")), lab.controls
    if at_once:
        controls.worker.check_idle()
    with offer.form.rewording():
        draft = controls.runner.draft(experiment := offer.experiment(asked.fields))
    if not draft.question:  # That of commissioning covers the homing.
        asked.check_may_home(homed_by(draft, controls.axes))
    controls.jobs.add(Job(offer.titled(asked.fields), experiment, asked.agreed), at_once)


def _resume(lab: Lab, asked: Request) -> None:
    """Go on with the run or the campaign at an address, with one of the queue's, or else with the latest."""
    jobs = lab.controls.jobs
    if asked.text("folder"):
        if not (stored := Stored(asked.text("folder"))).can_resume:
            raise InputError(f"{stored.path} is not a stopped run or campaign that can be resumed by itself.")
        if stored.row.kind == "campaign":
            lab.nights.resume(CampaignFolder(stored.path), asked)
            return
        folder = RunFolder(stored.path)
    elif (job := jobs.numbered(asked.text("job")) if asked.text("job") else jobs.latest) and job.can_resume:
        assert job.folder
        folder = job.folder
    else:
        raise InputError("No run has been stopped here. To finish an older one, open it in the view Runs.")
    lab.offers.check_allowed(experiment := experiment_of(folder))
    ask_before_resuming(lab.controls, folder, asked)
    jobs.add(Job(f"{title_of(folder.manifest)}, resumed", experiment, asked.agreed, folder), at_once=True)


def _steer_night(lab: Lab, asked: Request) -> None:
    lab.nights.steer(CampaignFolder(Stored(asked.text("folder")).path), asked)


def _progress(lab: Lab, asked: Request) -> dict[str, Any]:
    if not asked.text("job"):
        return lab.followed.state(Stored(asked.text("folder")).path)
    if not ((job := lab.controls.jobs.numbered(asked.text("job"))) and job.folder):
        raise InputError("That run has not begun.")
    return lab.followed.state(job.folder.path)


QUESTIONS: dict[str, Route] = {
    "bench.json": _bench,
    "bench-text.json": _bench_text,
    "wizard.json": lambda lab, asked: wizard.choices(),
    "ports.json": lambda lab, asked: doctor(ports=True).ports,
    "progress.json": _progress,
    "runs.json": lambda lab, asked: archive.rows(),
    "figures.json": lambda lab, asked: archive.figures(),
    "stored.json": lambda lab, asked: Stored(asked.text("folder")).described(),
    "report.json": lambda lab, asked: {"page": Stored(asked.text("folder")).page()},
    "compare.json": lambda lab, asked: compared(Stored(asked.text("first")), Stored(asked.text("second"))),
}

COMMANDS: dict[str, Route] = {
    "stop": lambda lab, asked: lab.stop(),
    "answer": lambda lab, asked: lab.controls.worker.answer(asked.text("number"), agrees=True),
    "decline": lambda lab, asked: lab.controls.worker.answer(asked.text("number"), agrees=False),
    # Align
    "move": _move,
    "jog": lambda lab, asked: lab.controls.axes.jog(asked.text("what"), asked.number("by"), asked.agreed),
    "home": lambda lab, asked: lab.controls.axes.home(),
    "gate": _gate,
    "reset": lambda lab, asked: lab.controls.meter.reset(),
    "histogram": _histogram,
    "keep": _keep,
    # Measure
    "forecast": _forecast,
    "start": lambda lab, asked: _add_job(lab, asked, at_once=True),
    "queue": lambda lab, asked: _add_job(lab, asked, at_once=False),
    "unqueue": lambda lab, asked: lab.controls.jobs.remove(asked.text("job")),
    "go-on": lambda lab, asked: lab.controls.jobs.release(),
    "resume": _resume,
    # Runs
    "note": lambda lab, asked: Stored(asked.text("folder")).add_note(asked.text("text")),
    "import": lambda lab, asked: {"folders": [each.as_posix() for each in imports.import_counts(asked)]},
    # Night
    "plan-night": lambda lab, asked: lab.nights.plan(asked),
    "rehearse-night": lambda lab, asked: lab.nights.start(asked, is_rehearsal=True),
    "start-night": lambda lab, asked: lab.nights.start(asked, is_rehearsal=False),
    "steer-night": _steer_night,
    # Bench
    "doctor": lambda lab, asked: lab.controls.doctor(),
    "compose-bench": lambda lab, asked: {"text": wizard.composed(asked)},
    "check-bench": _check_bench,
    "save-bench": lambda lab, asked: {"said": lab.save_bench(_whole(asked, "text"), _whole(asked, "based_on"))},
    "name-calibration": _name_calibration,
    "drop-calibration": lambda lab, asked: {"said": lab.drop_calibration()},
    "reload": lambda lab, asked: lab.reload(asked.is_set("simulate") if asked.text("simulate") else None),
}

MAY_MOVE = ("move", "jog", "home", "start", "queue", "go-on", "resume", "start-night", "steer-night")
