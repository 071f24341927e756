# All products of H, V, D and A, for analysers with no quarter-wave plate. They fix 9 of the state's 16 parameters.
version: 1
name: linear
dwell_s: 5
projectors: [
  HH, HV, HD, HA,
  VH, VV, VD, VA,
  DH, DV, DD, DA,
  AH, AV, AD, AA
]
