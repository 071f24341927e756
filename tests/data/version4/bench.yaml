version: 1
name: daily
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
    window_ns: 10
    second_a: false
    second_b: false
optics:
  source_state: HH
simulation:
  pair_rate_hz: 50000
  efficiency_a: 0.2
  efficiency_b: 0.2
  efficiency_a2: 0.17
  efficiency_b2: 0.22
  dark_hz: 300
  dead_time_ns: 50
  merges_photons: true
  leak_a: 0.008
  leak_b: 0.005
  cube_a_deg: 1.2
  cube_b_deg: -0.9
  transmission: 0.54
  transmission_v: 0.46
  splitter_phase_deg: 160
  overlap: 0.92
  bell_loss: 0.1
  dip_error_mm: 0.035
  dip_fwhm_mm: 0.09
  flicker: 0.015
  pair_flicker: 0.022
  room_light_hz: 1500
  room_light_flicker: 0.1
  bell_coupling_scatter: 0.02
  rate_drift: 0.05
  drift_period_s: 21600
  flaws:
    qwp_a:
      zero_error: 2.1
      retardance_error: 0.024
      backlash: 0.3
      repeatability: 0.04
      wedge: 0.03
      wedge_deg: 40
      eccentricity: 0.25
      eccentricity_deg: 70
      fibre_wedge: 0.03
      fibre_deg:
        A: 10
        A2: 150
        B: 260
        B2: 75
    hwp_a:
      zero_error: -1.7
      retardance_error: -0.018
      backlash: 0.25
      repeatability: 0.04
      wedge: 0.02
      wedge_deg: 200
      eccentricity: 0.2
      eccentricity_deg: 310
      fibre_wedge: 0.025
      fibre_deg:
        A: 220
        A2: 30
        B: 115
        B2: 300
    qwp_b:
      zero_error: -2.3
      retardance_error: -0.03
      backlash: 0.3
      repeatability: 0.04
      wedge: 0.02
      wedge_deg: 290
      eccentricity: 0.3
      eccentricity_deg: 160
      fibre_wedge: 0.035
      fibre_deg:
        A: 95
        A2: 340
        B: 180
        B2: 20
    hwp_b:
      zero_error: 1.9
      retardance_error: 0.012
      backlash: 0.3
      repeatability: 0.04
      wedge: 0.03
      wedge_deg: 110
      eccentricity: 0.25
      eccentricity_deg: 235
      fibre_wedge: 0.02
      fibre_deg:
        A: 305
        A2: 205
        B: 55
        B2: 170
    prep_hwp_a:
      zero_error: 1.6
      retardance_error: 0.02
      backlash: 0.3
    prep_qwp_a:
      zero_error: -2.0
      retardance_error: -0.015
      backlash: 0.3
    prep_hwp_b:
      zero_error: 2.2
      retardance_error: -0.022
      backlash: 0.3
    prep_qwp_b:
      zero_error: 1.8
      retardance_error: 0.028
      backlash: 0.3
    pump:
      zero_error: -1.5
      backlash: 0.3
    compensator:
      zero_error: 2.0
    output_plate:
      zero_error: 3
    delay:
      backlash: 0.008
  changes:
  - what: hwp_b
    by: 2.0
