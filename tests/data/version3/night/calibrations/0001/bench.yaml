name: small
devices:
  pump: {driver: twin}
  qwp_a: {driver: twin}
  hwp_a: {driver: twin}
  qwp_b: {driver: twin}
  hwp_b: {driver: twin}
  splitter: {driver: twin, kind: flipper, positions: {local: 1, bell: 2}}
  output_plate: {driver: twin, kind: flipper, positions: {local: 1, bell: 2}}
  delay: {driver: twin, kind: linear, dip_mm: 2.0, search_mm: 0.2}
  counter: {driver: swabian, serial: X1, window_ns: 1}
optics:
  source_state: Phi+
simulation:
  cables_ns: {B: 12}
