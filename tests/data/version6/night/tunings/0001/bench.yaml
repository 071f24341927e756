version: 1
name: wandering
devices:
  pump:
    driver: twin
  compensator:
    driver: twin
    phase_deg_per_unit: 4
  mirror_1:
    driver: twin
  mirror_2:
    driver: twin
  qwp_a:
    driver: twin
  hwp_a:
    driver: twin
  qwp_b:
    driver: twin
  hwp_b:
    driver: twin
  counter:
    driver: twin-counter
optics:
  source_state: Phi+
simulation:
  pair_rate_hz: 800
  white_noise: 0.03
  flaws:
    pump:
      zero_error: 3
    compensator:
      zero_error: 11
      slope_error: -0.12
      bend_deg: 15
  fibres:
    before_a:
      turn_deg:
      - 40
      - -75
      - 20
      wander_deg: 15
    before_b:
      turn_deg:
      - -110
      - 30
      - 65
      wander_deg: 15
  drift_period_s: 43200
  peaks:
  - best:
      mirror_1: 3
      mirror_2: -2
    width:
      mirror_1: 2
      mirror_2: 2
  - best:
      mirror_1: 3
      mirror_2: -2
    width:
      mirror_1: 6
      mirror_2: -6
calibration: cal.yaml
