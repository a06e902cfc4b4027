# Starts in two places, in an L-shaped room.
system:
  name: two_bays
  states: {x: [0, 10], y: [0, 10]}
  controls: {vx: [-1, 1], vy: [-1, 1]}
  disturbances: {current: [0, 0.5]}
  dynamics: {x: vx + current, y: vy}
sets:
  initial:
    type: union
    of: [{type: ball, radius: 0.7, center: [2, 8]}, {type: box, low: [7, 1.5], high: [8.5, 2.5]}]
  constraint: {type: union, of: [x <= 3.5, y <= 3.5]}
gamma: 1
