# The 16 projectors of James, Kwiat, Munro and White (2001).
version: 1
name: jkmw
protocol: jkmw
dwell_s: 5
projectors: [
  HH, HV, HD, HL,
  VH, VV, VD, VL,
  RH, RV, RD, RL,
  DH, DV, DD, DR
]
