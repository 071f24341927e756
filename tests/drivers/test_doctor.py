"""doctor leaves every device as it is."""

import re
from pathlib import Path

import pytest
from helpers import bench_like, emulated

import labctl

APT_REQUESTS = {0x0005, 0x0012, 0x0018, 0x0411, 0x0429, 0x0490, 0x0492}  # with "stop streaming" and the keep-alive
QUESTIONS = {
    "apt": lambda data: all(int.from_bytes(data[n : n + 2], "little") in APT_REQUESTS for n in range(0, len(data), 6)),
    "abacus": lambda data: data == b"*IDN?" or data[:2] == b"\x02\x0e",
    "smc100": re.compile(rb"\d+(TS|TP|ZT|..\?)\r\n").fullmatch,
    "zaber": re.compile(rb"/[\d ]+(get \S+|warnings)\r\n").fullmatch,
    "xps": re.compile(rb"\w+Get\(.*\)").fullmatch,
    "elliptec": re.compile(rb"\r|.(in|gp|gs)").fullmatch,
    "text": re.compile(rb"(\S+\?)?[\r\n]").fullmatch,
    "tdc1": re.compile(rb"\r\nabort;\*IDN\?\r\n|time 400;time\?\r\n|pairs;counts\?\r\n").fullmatch,  # one gate
}
OVEN = {"driver": "setpoint", "resource": "-", "identity": "X", "set": "T {value}", "read": "T?", "range": [0, 9]}
AXES = {
    "qwp_a": ("apt", {"driver": "kdc101", "stage": "PRM1-Z8", "port": "1"}),
    "hwp_a": ("apt", {"driver": "bsc203", "stage": "HDR50", "port": "2"}),
    "qwp_b": ("smc100", {"driver": "smc100", "port": "3"}),
    "hwp_b": ("zaber", {"driver": "zaber", "steps_per_unit": 1000, "port": "4"}),
    "mirror": ("xps", {"driver": "xps", "host": "-", "group": "G"}),
    "paddle": ("elliptec", {"driver": "elliptec", "model": "ELL14", "address": "1", "port": "5"}),
    "oven": ("text", OVEN | {"setup": "OUTP ON"}),
}
SCPI = {"driver": "scpi", "resource": "counter", "identity": "C9", "read": "MEAS? {ms}", "setup": "WIND 5"}


@pytest.mark.parametrize(
    ("kind", "counter", "counts"),
    [
        ("abacus", {"driver": "abacus", "port": "6", "window_ns": 20}, True),
        ("abacus", {"driver": "abacus", "port": "6", "model": "AB1502", "window_ns": 20}, True),
        ("tdc1", {"driver": "tdc1", "port": "6", "level": "TTL"}, True),
        ("text", {"driver": "keysight", "resource": "counter"}, False),
        ("text", SCPI, False),
    ],
)
def test_it_only_asks(kind, counter, counts):
    devices = (AXES if counter is SCPI else {}) | {"counter": (kind, counter)}
    keys = {role: keys for role, (_, keys) in devices.items()}
    bench = bench_like("teaching", "b.yaml", devices=keys, simulation={"pair_rate_hz": 0, "dark_hz": 2e6})
    with emulated(bench, "emulated.yaml"):
        checkup = labctl.doctor("emulated.yaml", trace="trace.txt")
    assert all(device.ok for device in checkup.devices)
    rate_hz = next(device.rate_hz for device in checkup.devices if device.role == "counter")
    assert (rate_hz is not None) == counts
    if kind == "abacus":  # with the window of 10 ns that it had, and not the file's
        assert rate_hz == pytest.approx(2 * 10e-9 * 2e6**2, rel=0.03)
    sent = re.findall(r" (\w+) sent ([0-9a-f ]+) b['\"]", Path("trace.txt").read_text())
    assert {role for role, _ in sent} == set(devices)
    assert [(role, data) for role, data in sent if not QUESTIONS[devices[role][0]](bytes.fromhex(data))] == []
