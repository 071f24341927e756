"""The manual's oven and liquid crystal, on emulators that know only the real instruments' commands."""

import os
import re

import pytest
import yaml
from helpers import ROOT, bench_like, emulated, opened

import labctl
from labctl.bench.benchfile import load_bench

needs_pty = pytest.mark.skipif(os.name == "nt", reason="It needs a pty.")


def from_the_manual(role, **changes):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "instruments.md").read_text(encoding="utf-8"), re.DOTALL)
    keys = next(found[role] for found in map(yaml.safe_load, blocks) if role in found) | {"settle_s": 0} | changes
    return bench_like("teaching", "b.yaml", devices={role: {key: x for key, x in keys.items() if x is not None}})


def test_a_tc200(until):
    bench = from_the_manual("oven", tolerance=0.05)  # The manual's would let the move end at 41.1, on its way.
    with emulated(bench, "emulated.yaml") as rack, opened("emulated.yaml", "oven") as station:
        assert station.identities == {"oven": "THORLABS TC200 VERSION 2.0"}
        assert station.move({"oven": 41.237}) == {"oven": 41.2}
        until(lambda: rack.world.motors["oven"].position == 41.2)


def test_an_lcc25_is_switched_on_only_when_it_is_set():
    with emulated(from_the_manual("crystal"), "emulated.yaml") as rack, opened("emulated.yaml", "crystal") as station:
        station.positions()
        assert rack.emulators["crystal"].switches == {"mode": "0", "enable": "0"}
        assert station.move({"crystal": 2.5}) == {"crystal": 2.5}
        assert rack.emulators["crystal"].switches == {"mode": "1", "enable": "1"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"set": "tset={value}"}, "refuses tset=41.237: 'Command error CMD_ARG_RANGE_ERR'"),
        ({"identify": None}, "CMD_NOT_DEFINED"),
        ({"echo": None}, "answers 'tact.*where a number should be"),
        ({"echo": None, "prompt": None}, "Give it echo: true"),
        pytest.param({"baud": None}, "its baud", marks=needs_pty),
    ],
)
def test_a_wrong_key_is_a_clear_error(changes, message):
    with (
        emulated(from_the_manual("oven", **changes), "emulated.yaml"),
        pytest.raises(labctl.DeviceError, match=message),
        opened("emulated.yaml", "oven") as station,
    ):
        station.move({"oven": 41.237})


@needs_pty
def test_qmi_accepts_the_tc200s_emulator(until):
    qmi = pytest.importorskip("qmi.instruments.thorlabs.tc200")
    transports = pytest.importorskip("qmi.core.transport")
    with emulated(from_the_manual("oven"), "emulated.yaml") as rack:
        rack.emulators["oven"].heard = b""
        port = os.path.realpath(load_bench("emulated.yaml").bench.drivers["oven"].where[4:-7])
        # Its constructor wants a context, which would open a server.
        oven = object.__new__(qmi.Thorlabs_TC200)
        oven._transport, oven._is_open = transports.create_transport(f"serial:{port}:baudrate=115200"), True
        oven._transport.open()
        assert oven.get_idn().model == "TC200"
        oven.set_temperature(40.0)
        until(lambda: oven.get_temperature_actual() == 40.0)
        oven._transport.close()
