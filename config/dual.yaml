# The ideal bench with a second detector on each polariser, so that one setting counts a whole basis.
version: 1
name: dual

devices:
  # The source emits cos(theta) HH + exp(i phi) sin(theta) VV. theta is twice the pump plate's angle.
  pump: {driver: twin}
  compensator: {driver: twin, phase_deg_per_unit: 4}

  # Preparation plates, on a slide that takes them out of the beam for calibration.
  prep_hwp_a: {driver: twin}
  prep_qwp_a: {driver: twin}
  prep_hwp_b: {driver: twin}
  prep_qwp_b: {driver: twin}
  prep_slide: {driver: twin, kind: flipper, positions: {inserted: 1, removed: 2}}

  # Analysis plates. A rotary twin turns like a PRM1-Z8 at its rated 25 deg/s.
  qwp_a: {driver: twin}
  hwp_a: {driver: twin}
  qwp_b: {driver: twin}
  hwp_b: {driver: twin}

  splitter: {driver: twin, kind: flipper, positions: {local: 1, bell: 2}}
  output_plate: {driver: twin, kind: flipper, positions: {local: 1, bell: 2}}
  delay: {driver: twin, kind: linear, dip_mm: 2.0, dip_fwhm_mm: 0.08}
  # A2 and B2 sit on the polarisers' other ports. A real counter takes their channels here.
  counter: {driver: twin-counter, second_a: true, second_b: true}

optics:
  source_state: Phi+
  preparation_order: [hwp, qwp]  # as the light meets them
  analysis_order: [qwp, hwp]

simulation:
  pair_rate_hz: 2000
