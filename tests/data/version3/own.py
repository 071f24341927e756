import labctl


@labctl.experiment
def own(bench, points: int = 2):
    for number in range(points):
        bench.move(pump=5 + 5 * number)
        bench.wait(1)
        result = bench.run("jkmw")
        bench.record(number=number, concurrence=result.concurrence, counts=bench.count().coincidences)
