# Written by labctl. Errors are one standard deviation.
format: labctl-calibration
version: 5
bench: wandering
origin: simulated
layout: {pump.true_scale: '1.0', compensator.true_scale: '1.0', mirror_1.true_scale: '1.0', mirror_2.true_scale: '1.0', qwp_a.true_scale: '1.0', hwp_a.true_scale: '1.0', qwp_b.true_scale: '1.0', hwp_b.true_scale: '1.0',
  optics.analysis_order: '[''qwp'', ''hwp'']', optics.preparation_order: '[''hwp'', ''qwp'']', optics.passes_a: H, optics.passes_b: H, pump.sense: '1', compensator.phase_deg_per_unit: '4.0', qwp_a.sense: '1',
  hwp_a.sense: '1', qwp_b.sense: '1', hwp_b.sense: '1', counter.second_a: 'False', counter.second_b: 'False'}
identities: {pump: twin of pump, compensator: twin of compensator, mirror_1: twin of mirror_1, mirror_2: twin of mirror_2, qwp_a: twin of qwp_a, hwp_a: twin of hwp_a, qwp_b: twin of qwp_b, hwp_b: twin of
    hwp_b, counter: twin of counter}
parts: {}
tuning:
  date: '2026-12-25T19:10:05.762+00:00'
  data: '0001'
  target: 0.8HH+0.6iVV
  setting: {pump: 21.7354, compensator: 5.6066}
  values: {compensator.zero: 0.0, compensator.reach: 58.370624, pump.zero_deg: 3.348968, emission.phi_deg: -71.744663, compensator.curve_1_deg: -28.141529, compensator.curve_2_deg: 22.117341, fibre_before_a.s1_deg: -17.14583,
    fibre_before_a.s2_deg: -48.140898, fibre_before_a.s3_deg: 56.285943, fibre_before_b.s1_deg: -19.867414, fibre_before_b.s2_deg: -25.875068, fibre_before_b.s3_deg: 54.751807, emission.imbalance: 0.004441,
    compensator.curve_3_deg: -1.055528, frame_a.s1_deg: 36.8033, frame_a.s2_deg: -71.6471, frame_a.s3_deg: 23.2346, frame_b.s1_deg: 117.6858, frame_b.s2_deg: -72.6764, frame_b.s3_deg: -16.2011}
  started_from: {pump.zero_deg: 0.0, compensator.zero: 0.0, qwp_a.zero_deg: 0.0, hwp_a.zero_deg: 0.0, qwp_b.zero_deg: 0.0, hwp_b.zero_deg: 0.0}
  fibres: [before]
