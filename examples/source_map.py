"""A map over two axes. Rehearse it with: labctl experiment source_map.py --simulate --set points=7"""

import numpy

import labctl


@labctl.experiment
def source_map(bench, points: int = 5, projector: str = "DD"):
    """The rate at one projector, against the pump plate's angle and the compensator's."""
    bench.move(projector)
    for pump in numpy.linspace(0, 45, points):
        for compensator in numpy.linspace(-45, 45, points):
            bench.move(pump=pump, compensator=compensator)
            reading = bench.count()
            bench.record(
                pump=pump,
                compensator=compensator,
                rate=reading.coincidences / reading.seconds,
                rate_error=reading.coincidences**0.5 / reading.seconds,
            )
