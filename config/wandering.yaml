# A bench whose fibres wander through the night. Try `labctl tune --target Phi+`, and `labctl tune --maximise rate`.
version: 1
name: wandering

devices:
  pump: {driver: twin}
  compensator: {driver: twin, phase_deg_per_unit: 4}
  # Two mirrors steer the light into a fibre. They are further axes, of which labctl has no model.
  mirror_1: {driver: twin}
  mirror_2: {driver: twin}
  prep_hwp_a: {driver: twin}
  prep_qwp_a: {driver: twin}
  prep_hwp_b: {driver: twin}
  prep_qwp_b: {driver: twin}
  qwp_a: {driver: twin}
  hwp_a: {driver: twin}
  qwp_b: {driver: twin}
  hwp_b: {driver: twin}
  counter: {driver: twin-counter}

optics:
  source_state: Phi+

# Only the simulator reads this section. Everything else must learn these numbers from counts.
simulation:
  pair_rate_hz: 800
  white_noise: 0.03
  flaws:
    pump: {zero_error: 3}
    compensator: {zero_error: 11, slope_error: -0.12, bend_deg: 15}
  fibres:
    before_a: {turn_deg: [40, -75, 20], wander_deg: 15}
    before_b: {turn_deg: [-110, 30, 65], wander_deg: 15}
  drift_period_s: 43200  # of the fastest of the fibres' swings
  # The light is lost quickly if the mirrors turn the same way, and slowly if they walk the beam.
  peaks:
    - {best: {mirror_1: 3, mirror_2: -2}, width: {mirror_1: 2, mirror_2: 2}}
    - {best: {mirror_1: 3, mirror_2: -2}, width: {mirror_1: 6, mirror_2: -6}}
