"""Your own instruments, as plain classes. Keep this file beside the bench file, and name the classes there:

    hwp_a: {driver: ours.py:Mount, kind: rotary, options: {port: COM3}}
    counter: {driver: ours.py:Box, options: {port: COM4}}

As they stand they only pretend, so that you can try them with labctl doctor. Put in the code that you already have.
labctl moves several mounts at once, keeps the limits and the deadlines, and turns any error into a message.
"""

import time

from labctl.bench import Reading


class Mount:
    """A motor. Positions are in degrees for kind: rotary, in mm for linear, and 1 or 2 for a flipper."""

    def __init__(self, port: str) -> None:
        # The bench file's options arrive here. Open the instrument, and move nothing.
        self.port, self.angle = port, 0.0
        self.identity = "pretended"  # Optional. With a serial number here, labctl notices when two ports are swapped.

    def move(self, position: float) -> None:
        # Return only when it has arrived.
        time.sleep(abs(position - self.angle) / 100)
        self.angle = position

    def position(self) -> float:
        # Ask the instrument, so that labctl notices a move that failed.
        return self.angle

    # The rest is optional. Delete what your instrument lacks.

    def home(self) -> None:
        # It is called before the first move of each command, unless a method is_homed() returns True.
        self.move(0)

    def stop(self) -> None:
        # It is called from another thread, while move or home is still waiting.
        pass

    def close(self) -> None:
        # Release the port.
        pass


class Box:
    """A coincidence counter. It may have stop and close too."""

    def __init__(self, port: str) -> None:
        self.port = port

    def count(self, seconds: float) -> Reading:
        # Count only light that arrives from now on. Return counts, and not rates.
        time.sleep(seconds)
        coincidences, singles_a, singles_b = 0, 0, 0
        # If there are no singles, just return the coincidences.
        return Reading(coincidences, seconds, singles_a, singles_b)
