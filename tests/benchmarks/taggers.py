"""How fast the PC finds coincidences, and in how much memory."""

import tracemalloc

import numpy as np
from measuring import Figure, peer, seconds
from standins import Light, t2_records

from labctl.drivers.pairs import PairFinder
from labctl.drivers.picoquant import T2Decoder

CHANNELS, CABLES_PS = [1, 2, 3, 4], [0, 4200, -1300, 2500]


def stream(paired, rate_hz=25e6, seconds=0.04):
    light = Light(cables_ns=np.array(CABLES_PS) / 1000)
    light.pair_hz, light.dark_hz = rate_hz * paired / 2, rate_hz * (1 - paired) / 4
    times, channels = light.tags(seconds)
    return times, channels.astype(np.uint8)


def found(pieces, tick_ps, reach_ps=1000, bin_ps=None):
    """Count all six pairs, through cables of unequal length."""
    delays = [-each // tick_ps for each in CABLES_PS]
    finder = PairFinder(CHANNELS, delays, reach_ps // tick_ps, bin_ps and bin_ps // tick_ps, 10**6 // tick_ps)
    for piece in pieces:
        finder.add(*piece)
    return finder


def finder():
    for paired in (0.1, 0.9):
        times, channels = tags = stream(paired)
        records, ours_s = t2_records("MH", times // 5, channels), seconds(lambda tags=tags: found([tags], 1), 15)
        yield Figure(f"Million tags/s, {paired:.0%} in pairs", len(times) / ours_s / 1e6, least=25, note="aim 200")
        decoding_s = seconds(lambda records=records: found(T2Decoder("MH", CHANNELS).blocks(records), 5), 15)
        yield Figure("The same, from T2 records", len(times) / decoding_s / 1e6)
        np.savez("tags.npz", times=times, channels=channels)
        theirs = peer("tomtag", path="tags.npz", cables_ps=CABLES_PS, reach_ps=1000)
        yield Figure("Times as fast as tomtag", theirs["seconds"] / ours_s, least=1, note="aim 2")
        ours = found([tags], 1).histogram(0, 1)[0]
        yield Figure("Its pairs A-B over ours", theirs["pairs"][0] / ours, least=0.97, most=1.03)
    peaks = []
    for pieces in (3, 30):
        counting = PairFinder([1, 2, 3, 4], [0] * 4, 1000)
        tracemalloc.start()
        for number in range(pieces):
            counting.add(times + number * 10**11, channels)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield Figure("Peak memory for ten times the dwell, as a ratio", peaks[1] / peaks[0], most=1.05)


def beside_a_laser():
    """Four detectors with a million tags/s between them, and a sync of 80 MHz that nobody asked for."""
    times, channels = stream(0.1, rate_hz=1e6, seconds=0.05)
    syncs = np.arange(0, times[-1], 12_500)
    order = np.concatenate([times, syncs]).argsort(kind="stable")
    everything = np.concatenate([times, syncs])[order] // 5, np.append(channels, np.zeros(len(syncs), "u1"))[order]
    records = t2_records("MH", *everything)
    for name, shape in (("A gate", {}), ("A timing histogram", {"reach_ps": 500_000, "bin_ps": 50})):
        taken_s = seconds(lambda shape=shape: found(T2Decoder("MH", CHANNELS).blocks(records), 5, **shape), 9)
        yield Figure(f"{name} beside an unused 80 MHz, million tags/s", len(order) / taken_s / 1e6, 20, note="aim 100")


BENCHMARKS = [finder, beside_a_laser]
