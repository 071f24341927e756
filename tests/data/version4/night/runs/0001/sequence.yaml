# Five mutually unbiased bases. Needs the beam splitter.
version: 1
name: mub
protocol: mub
dwell_s: 5
projectors: [
  DH, DV, AH, AV,
  LD, LA, RD, RA,
  VR, VL, HR, HL,
  Phi+, Phi-, Psi+, Psi-,
  DL+iAR, DL-iAR, DR+iAL, DR-iAL
]
