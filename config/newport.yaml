# Newport SMC100 mounts on one port, and an Abacus. Put in your ports, then run: labctl doctor --bench FILE
version: 1
name: newport
# calibration: calibration.yaml  # Made by labctl calibrate, and used by every run.

devices:
  # Each controller has its address on the chain. travel must lie within the stage's own limits.
  # zero_deg is the mount's reading when the plate's axis is horizontal.
  qwp_a: {driver: smc100, port: COM11, address: 1, travel: [-165, 165], zero_deg: 0, sense: 1}
  hwp_a: {driver: smc100, port: COM11, address: 2, travel: [-165, 165], zero_deg: 0, sense: 1}
  qwp_b: {driver: smc100, port: COM11, address: 3, travel: [-165, 165], zero_deg: 0, sense: 1}
  hwp_b: {driver: smc100, port: COM11, address: 4, travel: [-165, 165], zero_deg: 0, sense: 1}

  # Bell projections need these three. Without them, the standard, pauli and jkmw sequences still run.
  splitter: {driver: smc100, port: COM11, address: 5, kind: linear, speed_per_s: 2, positions: {local: 1, bell: 6}}
  output_plate: {driver: smc100, port: COM11, address: 6, travel: [-165, 165], zero_deg: 0}
  delay: {driver: smc100, port: COM11, address: 7, kind: linear, dip_mm: 2.0, dip_fwhm_mm: 0.08}

  counter: {driver: abacus, port: COM12, channels: AB, window_ns: 10}

optics:
  analysis_order: [qwp, hwp]  # as the light meets them
  bell_to_local: 2            # 2 for a lossless splitter. labctl calibrate measures it.
