# The realistic bench with every further flaw that labctl models. Try it before and after `labctl calibrate`.
version: 1
name: worn

devices:
  # The source emits cos(theta) HH + exp(i phi) sin(theta) VV. theta is twice the pump plate's angle.
  pump: &mount {driver: twin, backlash: 1}  # Every move ends by going forward over this many degrees.
  compensator: {<<: *mount, phase_deg_per_unit: 4}
  prep_hwp_a: *mount
  prep_qwp_a: *mount
  prep_hwp_b: *mount
  prep_qwp_b: *mount
  prep_slide: {driver: twin, kind: flipper, positions: {inserted: 1, removed: 2}}
  qwp_a: *mount
  hwp_a: *mount
  qwp_b: *mount
  hwp_b: *mount
  splitter: {driver: twin, kind: flipper, positions: {local: 1, bell: 2}}
  output_plate: {driver: twin, kind: flipper, positions: {local: 1, bell: 2}}
  delay: {driver: twin, kind: linear, backlash: 0.025, dip_mm: 2.0, dip_fwhm_mm: 0.08}
  counter: {driver: twin-counter, window_ns: 10}

optics:
  source_state: Phi+

# Only the simulator reads this section. Everything else must learn these numbers from counts.
simulation:
  pair_rate_hz: 50000
  flicker: 0.03
  efficiency_a: 0.2
  efficiency_b: 0.2
  dark_hz: 300
  dead_time_ns: 50
  merges_photons: true
  leak_a: 0.008
  leak_b: 0.005
  transmission: 0.54   # for H
  transmission_v: 0.43
  splitter_phase_deg: 160
  overlap: 0.92
  bell_loss: 0.1
  dip_error_mm: 0.035
  dip_fwhm_mm: 0.09
  rate_drift: 0.05     # Drifts are the amplitudes of a sine wave with this period.
  dip_drift_mm: 0.006
  drift_period_s: 21600
  flaws:
    qwp_a: {zero_error: 2.1, retardance_error: 0.024, backlash: 0.3, wedge: 0.05, wedge_deg: 40}
    hwp_a: {zero_error: -1.7, retardance_error: -0.018, backlash: 0.3, wedge: 0.03, wedge_deg: 200}
    qwp_b: {zero_error: -2.3, retardance_error: -0.03, backlash: 0.3, wedge: 0.02, wedge_deg: 290}
    hwp_b: {zero_error: 1.9, retardance_error: 0.012, backlash: 0.3, wedge: 0.04, wedge_deg: 110}
    prep_hwp_a: {zero_error: 1.6, retardance_error: 0.02, backlash: 0.3}
    prep_qwp_a: {zero_error: -2.0, retardance_error: -0.015, backlash: 0.3}
    prep_hwp_b: {zero_error: 2.2, retardance_error: -0.022, backlash: 0.3}
    prep_qwp_b: {zero_error: 1.8, retardance_error: 0.028, backlash: 0.3}
    pump: {zero_error: -1.5, backlash: 0.3}
    compensator: {zero_error: 2.0, backlash: 0.3}
    output_plate: {zero_error: 3}
    delay: {backlash: 0.01}
