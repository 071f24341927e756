from pathlib import Path

import numpy as np
import pytest
from helpers import KET, STANDARD, distance, mean_counts, noisy, product_ket
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.analysis.datasets import open_dataset

_PAPER = open_dataset("paper:4").rows
ROWS = [(label, int(n)) for label, n in zip(_PAPER.labels, _PAPER.counts, strict=True)]
CLEAN = labctl.reconstruct(dict(ROWS), resamples=0).rho


def read(text, encoding="utf-8", **flags):
    Path("counts.csv").write_bytes(text.encode(encoding))
    return labctl.reconstruct("counts.csv", resamples=0, **flags)


def table(header, pattern, rows=ROWS):
    return "\n".join([header, *(pattern.format(*row) for row in rows)]) + "\n"


PLAIN = table("projector,counts", "{},{}")
GREEK = PLAIN.replace("Phi", "Φ").replace("Psi", "Ψ")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (table("Setting\tCoincidences", "{}\t{}"), "utf-16"),
        (table("Messung für Ära 2\n\nprojector;counts;time (s)", "{};{},0;5,0"), "cp1252"),
        (table("# taken on Monday\nCOUNTS   PROJECTOR", "{1}   {0}\n").upper(), "utf-8"),
        (GREEK.replace("-", "−"), "utf-8"),
        (GREEK, "cp1253"),
        (table("projector,counts,seconds", "{0},{1},2.5\n,,\n{0},{1},2.5"), "utf-8"),
        (table("projector,counts,note", '"{}",{},"=1+1, <b>"'), "utf-8"),
    ],
    ids=["bom", "tabs", "german", "spaces", "symbols", "greek", "repeated", "notes"],
)
def test_as_people_save_them(text, encoding):
    assert distance(read(text, encoding).rho, CLEAN) < 1e-4


def test_two_photon_columns_and_averages():
    rho = noisy(KET, 0.1)
    rows = [(label[0], label[1], mean) for label, mean in mean_counts(rho, 1e4).items()]
    assert distance(read(table("photon1,photon2,counts", "{},{},{:.2f}", rows)).rho, rho) < 1e-3


@pytest.mark.parametrize("method", ["mle", "linear"])
def test_times_efficiencies_and_background(method):
    rng, rho, rows = np.random.default_rng(0), noisy(KET, 0.1), []
    for label, rate in mean_counts(rho, 1e4).items():
        seconds, efficiency = rng.uniform(1, 9), rng.uniform(0.5, 1)
        rows.append((label, seconds * (rate * efficiency + 300), seconds, efficiency, 300 * seconds))
    text = table("projector,counts,seconds,efficiency,background", "{},{},{},{},{}", rows)
    assert distance(read(text, method=method).rho, rho) < 1e-4


def test_the_bell_ratio_can_be_given_or_fitted():
    rho, kets = (
        noisy(KET, 0.1),
        {"Phi+": (1, 0, 0, 1), "Phi-": (1, 0, 0, -1), "Psi+": (0, 1, 1, 0), "Psi-": (0, 1, -1, 0)},
    )
    counts = mean_counts(rho, 1e6) | {name: 1.7e6 * (np.array(ket) @ rho @ ket).real / 2 for name, ket in kets.items()}
    assert not labctl.reconstruct(counts, resamples=0).fit.passed
    for ratio in (1.7, "fit"):
        result = labctl.reconstruct(counts, bell_ratio=ratio, resamples=0)
        assert distance(result.rho, rho) < 1e-4 and result.bell_to_local == pytest.approx(1.7, abs=1e-3)


def test_handedness_is_stated_and_conjugates():
    text = table("projector,counts", "{},{}", [row for row in ROWS if row[0] in STANDARD])
    ours, theirs = read(text), read(text, right_circular="H+iV")
    assert theirs.rho == pytest.approx(ours.rho.conj(), abs=1e-4)
    assert "R = H-iV" in ours.notes[-1] and "R = H+iV" in theirs.notes[-1]
    assert product_ket("HR")[1] == pytest.approx(-1j / 2**0.5)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("HH;-3", "negative"),
        ("HH;", "missing"),
        ("HX;3", "'HX' is not"),
        ("HH;1,234", "ambiguous"),
        ("HH;nan", "not a number"),
    ],
)
def test_a_bad_cell_is_named_with_its_line(row, message):
    with pytest.raises(labctl.InputError, match=f"counts.csv:3: .*{message}"):
        read(f"projector;counts\nHV;5\n{row}\nVV;7\n")


def test_a_thousands_comma_in_a_comma_file():
    with pytest.raises(labctl.InputError, match=r"counts.csv:2: .*ambiguous"):
        read("projector,counts\nHH,1,234\n")


@given(st.integers(0, len(PLAIN)), st.integers(0, 30), st.text(',;"\n\t#.-eHV1 \x00', max_size=4))
def test_damage_gives_a_state_or_a_message(at, cut, noise):
    try:
        assert np.trace(read(PLAIN[:at] + noise + PLAIN[at + cut :]).rho) == pytest.approx(1)
    except labctl.InputError as error:
        assert "counts.csv" in str(error)


@pytest.mark.parametrize("pattern", ["{} = {}", "{}={}", "{}\t=\t{}"])
def test_counts_typed_as_equations(pattern):
    assert distance(read(table("t = 10", pattern)).rho, CLEAN) < 1e-6


def test_a_high_voltage_above_the_counts_is_not_one_of_them():
    assert distance(read(table("HV = 900", "{} {}")).rho, CLEAN) < 1e-6


@pytest.mark.parametrize(
    "header",
    [
        "basis counts background notes\t",
        "basis counts\tbackground\tnotes",
        "basis\tcounts background notes",
        "#\tbasis counts background notes",
    ],
)
def test_a_typed_header_with_more_words_than_its_rows_have_cells(header):
    rows = [(label, count + 300) for label, count in ROWS]
    clean = read(table("basis,counts,background", "{},{},300", rows)).rho
    text = table(header, "{}\t{}\t300", rows).rstrip() + "\tagain" * ("notes" in header)
    assert distance(read(text).rho, clean) < 1e-6


def test_labviews_empty_first_column_under_headings_with_spaces(tmp_path):
    lines = ["X_Value\tMotor 1\tMotor 2\tCh A\tCh B\tAB\tComment"]
    for a in (0, 22.5, 45, 67.5):
        for b in (11.25, 33.75, 56.25, 78.75):
            lines.append(f"\t{a}\t{b}\t80000\t70000\t{1e4 * (1 + 0.9 * np.cos(np.radians(4 * (a - b)))):.0f}")
    (path := tmp_path / "bell.lvm").write_text("\n".join(lines))
    assert labctl.analyse(path, report=False).s == pytest.approx(0.9 * 8**0.5, abs=1e-3)


@pytest.mark.parametrize(
    "header", ["basis time counts per second", "basis time cc rate in Hz", "# basis time coincidence rate"]
)
def test_the_last_words_of_a_typed_header_may_make_a_rate(header):
    rows = [(label, 1 + n % 2, count) for n, (label, count) in enumerate(ROWS)]
    clean = read(table("basis,seconds,counts", "{},{},{}", [(label, s, s * rate) for label, s, rate in rows])).rho
    assert distance(read(table(header, "{} {} {}", rows)).rho, clean) < 1e-6


@pytest.mark.parametrize(
    "text",
    [
        table("basis\t\tcounts", "{}\t=\t{}"),
        table("basis = counts", "{} = {}"),
        table("basis counts background", "{} {} 0").replace(" 0\n", "\n", 1),
        table("basis counts per run", "{} {}"),
        table("# basis counts in 10 s", "{} {}"),
        table("basis counts seconds rate", "{} {} 10"),
    ],
    ids=["column of equals", "equals in the header", "first background blank", "no rate", "a remark", "rate blank"],
)
def test_a_header_keeps_its_columns(text):
    result = read(text)
    assert distance(result.rho, CLEAN) < 1e-6 and "seconds rate" not in " ".join(result.notes)


@pytest.mark.parametrize("heading", ["rate", "counts (Hz)"])
def test_real_rates_keep_their_dwell_though_they_would_fit_better_without(heading):
    rows = [(label, 10 + 20 * (n % 2), count) for n, (label, count) in enumerate(ROWS)]
    assert read(table(f"basis,time,{heading}", "{},{},{}", rows)).fit.rows[0].counts == 10 * ROWS[0][1]


def test_a_background_with_a_time_of_its_own_is_refused():
    with pytest.raises(labctl.InputError):
        read(table("basis counts background in 100 s", "{} {} 30"))


@pytest.mark.parametrize(
    ("typed", "with_commas"),
    [
        ("basis time counts background rate in Hz", "basis,time,counts,background (Hz)"),
        ("basis time counts background rate error", "basis,time,counts,background"),
        ("basis time background counts rate error", "basis,time,background,counts"),
    ],
)
def test_the_word_rate_joins_a_heading_only_if_that_keeps_its_role(typed, with_commas):
    rows = [(label, 10, *((count + 30, 3) if "time counts" in typed else (3, count + 30))) for label, count in ROWS]
    clean = read(table(with_commas, "{},{},{},{}", rows)).rho
    assert distance(read(table(typed, "{} {} {} {}", rows)).rho, clean) < 1e-6
