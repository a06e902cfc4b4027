# A stirred tank with a runaway reaction; fast and stiff.
system:
  name: reactor
  states: {c: [0.2, 0.8], T: [335, 365]}
  controls: {coolant: [270, 330]}
  definitions:
    k: 7.2e10*exp(-8750/T)
  dynamics:
    c: 1 - c - k*c
    T: 350 - T + 209*k*c + 2.09*(coolant - T)
sets:
  initial: {type: ellipsoid, center: [0.5, 350], radii: [0.05, 3]}
  constraint: T <= 360
gamma: 5
