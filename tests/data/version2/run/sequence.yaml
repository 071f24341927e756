# The optimal protocol: each element of the matrix on its own, with condition number 1. Needs the beam splitter.
version: 1
name: optimal
protocol: optimal
dwell_s: 5
projectors: [
  HH, HV, VH, VV,
  HD, HA, HL, HR,
  DH, AH, LH, RH,
  VD, VA, VL, VR,
  DV, AV, LV, RV,
  Psi+, Psi-, HV+iVH, HV-iVH,
  Phi+, Phi-, HH+iVV, HH-iVV
]
