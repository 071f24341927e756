from pathlib import Path

import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.bench.benchfile import load_bench
from labctl.campaign.file import load_campaign
from labctl.files.text import bundled
from labctl.sequencer.sequence import load_sequence

BENCH = (ROOT / "config" / "thorlabs.yaml").read_text(encoding="utf-8")


def load(text, encoding="utf-8", reader=load_bench):
    Path("bench.yaml").write_bytes(text.encode(encoding))
    return reader("bench.yaml")


@pytest.mark.parametrize("name", bundled("labctl.config"))
def test_bundled_benches_plan(name):
    assert len(labctl.plan("jkmw", bench=name).steps) == (9 if name in ("daily", "dual", "tagger") else 16)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_line_ends_make_no_difference(encoding):
    assert load(("# 45°\n" + BENCH).replace("\n", "\r\n"), encoding).bench == load(BENCH).bench


def test_scalars_are_not_mangled():
    part = load(BENCH.replace("port: COM11, zero_deg: 0", "usb_serial: 0123456, zero_deg: 1e-3")).bench.axes["qwp_a"]
    assert (part.driver.usb_serial, part.mount.zero_deg) == ("0123456", 0.001)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "PRM1-Z8, port: COM12",
            "PRM1Z9, port: COM12",
            r"bench.yaml:11: devices.hwp_a.stage: 'PRM1Z9'.*Did you mean 'PRM1-Z8'\?",
        ),
        ("COM12, zero_deg", "COM12, zero_dge", r":11: devices.hwp_a.zero_dge: unknown key. Did you mean 'zero_deg'"),
        ("  qwp_b:", "  qwp_a:", r":12: qwp_a: duplicate key, first given on line 10"),
        ("COM12, zero_deg: 0", "COM12, zero_deg: nan", r":11: devices.hwp_a.zero_deg: .*finite"),
        ("COM12", "COM11", "COM11 is already taken by qwp_a"),
        ("dip_mm: 2.0", "dip_mm: 40", "dip_mm: 40 is not a position"),
        ("driver: abacus", "driver: kdc101", "does not drive a counter"),
        ("COM12,", "COM12, speed_per_s: 90,", "at most 25"),
        ("version: 1", "version: 2", "Upgrade labctl"),
        ("  hwp_a", "\thwp_a", ":11: .*not tabs"),
        ("port: COM12", "port: !!python/object/apply:os.getcwd []", "tag .* is not allowed"),
    ],
)
def test_errors_give_place_and_cause(old, new, message):
    with pytest.raises(labctl.InputError, match=message):
        load(BENCH.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40)),
        "a: " + "[" * 5000 + "]" * 5000,
        "# padding\n" * 300_000,
    ],
    ids=["aliases", "nesting", "size"],
)
def test_limits(text):
    with pytest.raises(labctl.InputError, match="limit"):
        load(text)


@pytest.mark.parametrize(
    ("reader", "sample"),
    [
        (load_bench, "config/thorlabs"),
        (load_sequence, "sequences/precise"),
        (load_campaign, "sequences/campaigns/paper"),
    ],
)
@given(data=st.data())
def test_damage_gives_a_message_and_never_a_traceback(reader, sample, data):
    text = "\n".join(line.split("#")[0] for line in (ROOT / f"{sample}.yaml").read_text(encoding="utf-8").splitlines())
    at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 12))
    try:
        assert load(text[:at] + data.draw(st.text("[]{}:,-*&~ \n0a", max_size=3)) + text[at + cut :], reader=reader)
    except labctl.InputError as error:
        assert "bench.yaml:" in str(error)
