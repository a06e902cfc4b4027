# Three integrators, from a box, in a domain far larger than needed.
system:
  name: jerk
  states: {p: [-500, 500], v: [-200, 200], a: [-100, 100]}
  controls: {j: [-1, 1]}
  dynamics: {p: v, v: a, a: j}
sets:
  initial: {type: box, low: [-0.5, -0.5, -0.5], high: [0.5, 0.5, 0.5]}
  constraint: {type: box, low: [-3, -2, -2], high: [3, 2, 2]}
gamma: 1
