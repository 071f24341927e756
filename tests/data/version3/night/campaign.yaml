jobs:
  - {sequence: mub, target: HH}
  - {experiment: own.py, set: {points: 2}}
calibrate: {parts: [timing, dip]}
recovery: {dark_below_hz: 0}
