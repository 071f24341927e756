"""Stop must reach a moving motor although another, which is being waited for, has gone silent."""

import threading

import pytest
from helpers import bench_like, emulated

import labctl
from labctl.experiments.openbench import runner_of


@pytest.mark.parametrize("name", ["thorlabs", "newport"])  # a port for each motor, and one port for all
def test_a_motor_is_stopped_while_a_silent_one_is_still_waited_for(name, until):
    slow = {"speed_per_s": 0.05}
    bench = bench_like(name, "b.yaml", devices={"hwp_a": slow, "hwp_b": slow})
    with emulated(bench, "emulated.yaml", speed=100) as rack, labctl.open_bench("emulated.yaml") as opened:
        opened.home("hwp_a", "hwp_b")
        motors, silent = rack.world.motors, runner_of(opened).station.devices["hwp_b"]
        is_waited_for, may_answer, failures = threading.Event(), threading.Event(), []

        def move():
            try:
                opened.move(hwp_a=160, hwp_b=160)
            except labctl.Interrupted as stop:
                failures.append(stop)

        def answer_late(status=silent.status):
            is_waited_for.set()
            may_answer.wait()
            return status()

        (mover := threading.Thread(target=move)).start()
        until(lambda: motors["hwp_a"].moving and motors["hwp_b"].moving)
        silent.status = answer_late
        is_waited_for.wait()
        opened.stop()
        try:
            until(lambda: not motors["hwp_a"].moving)
            assert mover.is_alive() and motors["hwp_a"].position < 150
        finally:
            may_answer.set()
            mover.join()
        until(lambda: not motors["hwp_b"].moving)
        assert failures and motors["hwp_b"].position < 150
