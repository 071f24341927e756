"""A loop that acts on its own results. Rehearse it with: labctl experiment steer.py --simulate --set phi=45"""

import numpy

import labctl

PHASE_PER_DEGREE = 4  # of the compensator, as the bench file gives it


@labctl.experiment
def steer(bench, theta: float = 30.0, phi: float = 90.0, within: float = 2.0, rounds: int = 6):
    """Bring the light to cos θ HH + exp(iφ) sin θ VV, by measuring it and turning the source's two controls.

    The angles are in degrees.
    """
    wanted = [
        numpy.cos(numpy.radians(theta)),
        0,
        0,
        numpy.exp(1j * numpy.radians(phi)) * numpy.sin(numpy.radians(theta)),
    ]
    for number in range(1, rounds + 1):
        result = bench.run("standard", target=wanted)
        theta_off = theta - numpy.degrees(numpy.arctan(numpy.sqrt(result.rho[3, 3].real / result.rho[0, 0].real)))
        phi_off = (phi - numpy.angle(result.rho[3, 0], deg=True) + 180) % 360 - 180
        bench.record(round=number, fidelity=result.fidelity, fidelity_error=result.errors.fidelity)
        if max(abs(theta_off), abs(phi_off)) < within:
            break
        bench.move(
            pump=result.conditions["pump"] + theta_off / 2,  # A half-wave plate turns the pump by twice its angle.
            compensator=result.conditions["compensator"] + phi_off / PHASE_PER_DEGREE,
        )
