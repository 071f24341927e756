sequences: mub
states:
- 0.6HH+0.3iHV-0.5VH+(0.2+0.5i)VV
repeats: 2
check:
  update: true
