# The disturbance divides the control.
system:
  name: unknown_mass
  states: {p: [-5, 5], v: [-5, 5]}
  controls: {force: [-3, 3]}
  disturbances: {mass: [1, 1.5]}
  dynamics: {p: v, v: force/mass}
sets:
  initial: {type: ball, radius: 1.5}
  constraint: abs(p) <= 4
gamma: 2
