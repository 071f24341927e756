version: 1
name: dual
devices:
  qwp_a:
    driver: twin
  hwp_a:
    driver: twin
  qwp_b:
    driver: twin
  hwp_b:
    driver: twin
  splitter:
    driver: twin
    kind: flipper
    positions:
      local: 1
      bell: 2
  output_plate:
    driver: twin
    kind: flipper
    positions:
      local: 1
      bell: 2
  delay:
    driver: twin
    kind: linear
    dip_mm: 2.0
    dip_fwhm_mm: 0.08
  counter:
    driver: twin-counter
    second_a: true
    second_b: true
optics:
  source_state: Phi+
  preparation_order:
  - hwp
  - qwp
  analysis_order:
  - qwp
  - hwp
simulation:
  pair_rate_hz: 2000
  efficiency_a2: 0.8
  splitter_phase_deg: 40
  leak_a: 0.005
  flaws:
    hwp_a:
      zero_error: 2
      wedge: 0.03
