# Written by labctl. Errors are one standard deviation.
format: labctl-calibration
version: 3
bench: small
origin: simulated
layout: {optics.analysis_order: '[''qwp'', ''hwp'']', optics.preparation_order: '[''hwp'', ''qwp'']', optics.passes_a: H, optics.passes_b: H, pump.sense: '1', qwp_a.sense: '1', hwp_a.sense: '1', qwp_b.sense: '1',
  hwp_b.sense: '1', splitter.positions: '{''local'': 1.0, ''bell'': 2.0}', output_plate.sense: '1', output_plate.positions: '{''local'': 1.0, ''bell'': 2.0}', counter.channels: '[1, 2]', counter.second_a: None,
  counter.second_b: None}
identities: {pump: twin of pump, qwp_a: twin of qwp_a, hwp_a: twin of hwp_a, qwp_b: twin of qwp_b, hwp_b: twin of hwp_b, splitter: twin of splitter, output_plate: twin of output_plate, delay: twin of delay,
  counter: twin of counter}
parts:
  timing:
    date: '2026-12-23T03:56:54.697+00:00'
    data: '0001'
    deviance: 0.0
    dof: 0
    p_value: 1.0
    values:
      detector_b.delay_ns: {value: -11.9961, error: 0.0059}
      suggested_window_ns: {value: 0.72, error: 0.0}
    correlation:
    - [1.0, 0.0]
    - [0.0, 1.0]
    reference: HH
    stated: {detector_b.delay_ns: 0.0}
  dip:
    date: '2026-12-23T03:58:37.476+00:00'
    data: '0001'
    deviance: 34.69
    dof: 32
    p_value: 0.346
    values:
      dip.centre_mm: {value: 1.999876, error: 0.000406384}
      dip.fwhm_mm: {value: 0.079692, error: 0.0015536}
      dip.visibility: {value: 1.001386, error: 0.00332361}
    correlation:
    - [1.0, -0.03366, 0.10604]
    - [-0.03366, 1.0, -0.05397]
    - [0.10604, -0.05397, 1.0]
    reference: HH
    stated: {dip.centre_mm: 2.0, dip.fwhm_mm: 0.08}
