# A Swabian Time Tagger with four detectors. Put in your ports and its serial, then run: labctl doctor --bench FILE
version: 1
name: tagger
# calibration: calibration.yaml  # Made by labctl calibrate, and used by every run.

devices:
  # zero_deg is the mount's reading when the plate's axis is horizontal.
  qwp_a: {driver: kbd101, stage: DDR25, port: COM11, zero_deg: 0, sense: 1}
  hwp_a: {driver: kbd101, stage: DDR25, port: COM12, zero_deg: 0, sense: 1}
  qwp_b: {driver: kbd101, stage: DDR25, port: COM13, zero_deg: 0, sense: 1}
  hwp_b: {driver: kbd101, stage: DDR25, port: COM14, zero_deg: 0, sense: 1}

  # Bell projections need these three. Without them, the standard, pauli and jkmw sequences still run.
  splitter: {driver: mff101, port: COM15, positions: {local: 1, bell: 2}}
  output_plate: {driver: mff101, port: COM16, positions: {local: 1, bell: 2}}
  delay: {driver: kdc101, stage: Z925, port: COM17, dip_mm: 2.0, dip_fwhm_mm: 0.08}

  # Two tags up to window_ns apart are a pair. labctl calibrate timing finds the delays, and suggests a window.
  counter:
    driver: swabian
    serial: YOURSERIAL
    channels: [1, 2]  # A and B, behind what the polarisers pass
    second_a: 3
    second_b: 4
    thresholds_v: 0.5
    window_ns: 2

optics:
  analysis_order: [qwp, hwp]  # as the light meets them
  bell_to_local: 2            # 2 for a lossless splitter. labctl calibrate measures it.

simulation:
  cables_ns: {B: 0.6, A2: -0.3, B2: 0.4}
