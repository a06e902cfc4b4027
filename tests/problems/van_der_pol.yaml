# No input. The safe set has to hold a limit cycle.
system:
  name: van_der_pol
  states: {x: [-4, 4], y: [-4.5, 4.5]}
  dynamics: {x: y, y: (1 - x^2)*y - x}
sets:
  initial: {type: ball, radius: 0.5, center: [1, 1]}
  constraint: {type: box, low: [-3, -3.8], high: [3, 3.8]}
gamma: 3
