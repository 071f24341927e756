"""Device interfaces, the clock, bench files and opening a bench. These names are what a driver needs."""

from labctl.bench.devices import Axis, AxisDriver, AxisStatus, Context, Counter, CounterDriver, TimingCounter
from labctl.bench.motion import Motion
from labctl.bench.readings import Histogram, Outcome, Reading

__all__ = [
    "Axis",
    "AxisDriver",
    "AxisStatus",
    "Context",
    "Counter",
    "CounterDriver",
    "Histogram",
    "Motion",
    "Outcome",
    "Reading",
    "TimingCounter",
]
