"""Opening a bench: for a script to hold, or for one experiment."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

from labctl.bench.benchfile import BenchFile, load_bench
from labctl.bench.clock import Clock, SimulatedClock
from labctl.errors import InputError
from labctl.experiments import registry, userfile
from labctl.experiments.attendant import shown
from labctl.experiments.edits import check_same_settings
from labctl.experiments.openbench import OpenBench, benches_in_use, in_use, runner_of
from labctl.experiments.runner import Runner
from labctl.experiments.setup import Setup, choose_bench, simulation
from labctl.files.text import locate, shell_word
from labctl.flags.bench import BenchOptions, OpenOptions
from labctl.options import options_of, picked, public, signature_of, takes
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer
from labctl.tomography import states


def runner_for(options: OpenOptions, clock: Clock | None = None) -> Runner:
    """Return the runner of a bench, which holds it once it is entered."""
    userfile.check_not_loading()
    simulated = simulation(options.simulate, options.seed, options.speed, options.mix)
    file = choose_bench(options.bench, options.simulate)
    if simulated and options.state is not None:
        simulated = simulated.making(states.as_text(options.state), file.bench)
    seed = simulated.seed if simulated else options.seed
    return Runner(Setup(file, simulated, options.calibration, seed), options.trace, clock)


@takes(OpenOptions)
@contextmanager
def open_bench(options: OpenOptions) -> Iterator[OpenBench]:
    """Hold a bench, to move, count and run experiments. Leaving the block stops every motor that it started."""
    with runner_for(options) as runner, in_use(bench := OpenBench(runner)):
        yield bench


@cache
def function_for(command: str) -> Callable[..., Any]:
    """Return the function of the API that takes one experiment, with the options that open its bench."""
    kind, of_bench = registry.experiment_class(command), options_of(BenchOptions)

    def function(*arguments: Any, **options: Any) -> Any:
        own = {name: value for name, value in options.items() if name in options_of(kind) or name not in of_bench}
        experiment, opening = kind.called_with(*arguments, **own), picked(OpenOptions, options | {"state": None})
        if held := _already_open(opening, options.keys()):
            return held.commands.perform(experiment)
        with runner_for(opening) as runner:
            return runner.perform(experiment)

    listed = {option.name: option for option in kind.public_options()}
    vars(function)["__signature__"] = signature_of((listed | of_bench).values())
    function.__name__, function.__qualname__, function.__module__ = command, command, "labctl"
    function.__doc__ = kind.__doc__
    return function


def _already_open(options: BenchOptions, given: Collection[str]) -> Runner | None:
    """Return the bench that this very program holds, if the options that were ``given`` all describe it."""
    userfile.check_not_loading()
    if not benches_in_use():
        return None
    runner = runner_of(benches_in_use()[-1])
    setup, simulated = runner.setup, runner.setup.simulated
    if options.bench is not None or options.simulate:
        if locate("bench", options.bench or "ideal", "labctl.config").resolve() != setup.file.file.path.resolve():
            return None
        if simulated and not options.simulate and runner.commands is not runner:
            raise InputError(
                "This experiment is being rehearsed, so it may not use the real bench. Call bench.run(...)."
            )
        if options.simulate != bool(simulated):
            return None
    paths = [each.calibration_path for each in (setup, replace(setup, named_calibration=options.calibration))]
    agrees = {
        "calibration": not options.calibration or len({path and path.resolve() for path in paths}) == 1,
        "mix": options.mix == (simulated.mix if simulated else 0),
        "speed": options.speed in (None, simulated and simulated.speed),
    }
    return runner if not options.trace and all(agrees[name] for name in agrees.keys() & given) else None


@public
def resume(
    folder: str | Path,
    *,
    bench: str | Path | None = None,
    edited: bool = False,
    trace: str | Path | None = None,
    report: bool = True,
    progress: bool = False,
) -> Any:
    """Take the points that a run still lacks. It returns what the run itself would have.

    ``bench`` is needed only if the bench file has moved. With ``edited``, your own experiment goes on although its
    file has changed, as long as it asks for the same things.
    """
    userfile.check_not_loading()
    run = RunFolder(Path(folder).expanduser())
    if CampaignFolder(run.path).exists:
        raise InputError(f"This is a campaign. Go on with: labctl campaign run FILE --out {shell_word(run.path)}")
    manifest, experiment, ledger = run.manifest, registry.experiment_of(run), run.ledger()
    if ledger.finished:  # This needs no bench, and so no driver.
        with run.held(), shown(progress) as observer:
            return experiment.finish(run, report, observer or Observer())
    experiment = experiment.despite_edits() if edited else experiment
    experiment.check_resumable()
    file, clock = _current_bench(run, bench), None
    if simulated := manifest.rehearsal:
        began = datetime.fromisoformat(manifest.created_at) - timedelta(seconds=simulated.elapsed_s)
        elapsed_s = (datetime.fromisoformat(ledger.last_at or manifest.created_at) - began).total_seconds()
        clock = SimulatedClock(began, simulated.speed, elapsed_s)
    elif held := _already_open(BenchOptions(bench=file.file.path, trace=trace), ()):
        return OpenBench(held).resume(run.path, edited=edited, report=report, progress=progress)
    with Runner(Setup(file, simulated, manifest.calibration_path), trace, clock) as runner:
        return runner.resume(run, experiment, report, progress)


def _current_bench(run: RunFolder, given: str | Path | None) -> BenchFile:
    """Return the bench as its file describes it now, since its ports may have changed, if all else is the same."""
    manifest, original = run.manifest, Path(run.manifest.bench_path)
    stored = file = load_bench(run.path / "bench.yaml", default_name=manifest.bench, copy_of=original)
    if given or original.is_file():
        file = load_bench(given or original, default_name=manifest.bench)
    for each in (stored, file):
        # The stored copy supplies the keys that were added to labctl since the run began.
        check_same_settings(stored.bench.essentials() | manifest.essentials, each)
    # A simulation's optics are in its file, so the stored copy is the bench that the run began on.
    return replace(stored, calibration=file.calibration) if manifest.rehearsal and not given else file
