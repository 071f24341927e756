name: small
devices:
  qwp_a: {driver: twin}
  hwp_a: {driver: twin}
  qwp_b: {driver: twin}
  hwp_b: {driver: twin}
  counter: {driver: twin-counter, window_ns: 10}
