# A point mass with round thrust limits, heading for an obstacle.
system:
  name: obstacle
  states: {x: [-6, 6], y: [-6, 6], vx: [-3, 3], vy: [-3, 3]}
  controls: {ax: [-2, 2], ay: [-2, 2]}
  control_set: ellipsoid
  disturbances: {wx: [-0.2, 0.2], wy: [-0.2, 0.2]}
  disturbance_set: ellipsoid
  dynamics: {x: vx, y: vy, vx: ax + wx, vy: ay + wy}
sets:
  initial: {type: ellipsoid, center: [-3, 0, 0.8, 0], radii: [0.6, 0.6, 0.5, 0.5]}
  constraint: {type: complement, of: {type: ball, radius: 1, states: [x, y]}}
gamma: 1
