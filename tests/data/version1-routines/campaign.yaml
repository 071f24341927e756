jobs:
  - {routine: sweep, axis: hwp_a, start: -45, stop: 45, points: 7, at: HH}
  - {routine: chsh, state: Psi-, dwell_s: 2}
  - {routine: fringes, points: 4}
recovery: {dark_below_hz: 0}
