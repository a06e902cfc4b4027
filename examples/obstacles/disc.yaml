# A point robot and one round obstacle at the origin. x and y are measured from its centre, so the
# obstacle's own speed, up to 0.3, is a disturbance.
system:
  name: disc
  states: {x: [-2, 2], y: [-2, 2]}
  may_leave: [x, y]
  controls: {vx: [-1, 1], vy: [-1, 1]}
  disturbances: {wx: [-0.3, 0.3], wy: [-0.3, 0.3]}
  disturbance_set: ellipsoid
  dynamics: {x: vx - wx, y: vy - wy}
sets:
  obstacles: [{type: ball, radius: 0.5}]
gamma: 2
