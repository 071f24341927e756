"""How fast the PC finds coincidences, and in how much memory."""

import tracemalloc

import numpy as np
from measuring import Figure, seconds
from standins import Light, t2_records

from labctl.drivers.pairs import PairFinder
from labctl.drivers.picoquant import T2Decoder


def finder():
    for paired, aim in ((0.1, 25), (0.9, 25)):
        light = Light()
        light.pair_hz, light.dark_hz = 25e6 * paired / 2, 25e6 * (1 - paired) / 4
        times, channels = light.tags(0.04)
        channels, records = channels.astype(np.uint8), t2_records("MH", times // 5, channels)

        def find(tags, tick_ps):
            PairFinder([1, 2, 3, 4], [0] * 4, 1000 // tick_ps, disorder=10**6 // tick_ps).add(*tags)

        name = f"Million tags/s, {paired:.0%} in pairs"
        yield Figure(
            name, len(times) / seconds(lambda t=times, c=channels: find((t, c), 1), 9) / 1e6, least=aim, note="aim 200"
        )
        yield Figure(
            "The same, from T2 records",
            len(times) / seconds(lambda r=records: find(T2Decoder("MH").decode(r), 5), 9) / 1e6,
        )
    peaks = []
    for pieces in (3, 30):
        counting = PairFinder([1, 2, 3, 4], [0] * 4, 1000)
        tracemalloc.start()
        for number in range(pieces):
            counting.add(times + number * 10**11, channels)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield Figure("Peak memory for ten times the dwell, as a ratio", peaks[1] / peaks[0], most=1.05)


BENCHMARKS = [finder]
