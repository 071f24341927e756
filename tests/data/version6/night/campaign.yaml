bench: bench.yaml
jobs:
- routine: tune
  maximise: rate
  at: HH
  axes:
  - mirror_1
  - mirror_2
- sequence: jkmw
  dwell_s: 20
  repeats: 3
tune:
  target: 0.8HH+0.6iVV
  at_start: false
  every_min: 5
