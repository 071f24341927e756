# Written by labctl emulate. Its ports work only while that command runs.
version: 1
name: first-day
devices:
  qwp_a: {driver: kdc101, stage: PRM1-Z8, port: .emulated.yaml.ports/qwp_a, settle_s: '0'}
  hwp_a: {driver: k10cr1, port: .emulated.yaml.ports/hwp_a, settle_s: '0'}
  qwp_b: {driver: smc100, port: .emulated.yaml.ports/qwp_b, settle_s: '0'}
  hwp_b: {driver: kbd101, stage: DDR25, port: .emulated.yaml.ports/hwp_b, settle_s: '0'}
  counter: {driver: abacus, port: .emulated.yaml.ports/counter, channels: AB, window_ns: '10'}
simulation:
  pair_rate_hz: '20000'
  flaws:
    qwp_a: {moved_by: hwp_a}
    hwp_a: {moved_by: qwp_a}
emulated: true
