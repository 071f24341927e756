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
  date: '2026-12-25T19:03:03.572+00:00'
  data: tuned
  target: 0.8HH+0.6iVV
  setting: {pump: 21.175, compensator: 2.5605}
  values: {compensator.zero: 0.0, compensator.reach: 60.02861, pump.zero_deg: 3.025302, emission.phi_deg: -62.000836, compensator.curve_1_deg: -34.26949, compensator.curve_2_deg: 13.24257, fibre_before_a.s1_deg: -30.465902,
    fibre_before_a.s2_deg: -42.665211, fibre_before_a.s3_deg: 64.071514, fibre_before_b.s1_deg: -15.571521, fibre_before_b.s2_deg: -29.801348, fibre_before_b.s3_deg: 53.078661, emission.imbalance: 0.009954,
    compensator.curve_3_deg: 1.703625, frame_a.s1_deg: 22.1528, frame_a.s2_deg: -69.1508, frame_a.s3_deg: 32.6777, frame_b.s1_deg: 121.1255, frame_b.s2_deg: -73.1026, frame_b.s3_deg: -21.5672}
  started_from: {pump.zero_deg: 0.0, compensator.zero: 0.0, qwp_a.zero_deg: 0.0, hwp_a.zero_deg: 0.0, qwp_b.zero_deg: 0.0, hwp_b.zero_deg: 0.0}
  fibres: [before]
