# The same obstacle for a robot that accelerates. Use it with speed_limit.yaml, which keeps the
# robot within these speeds while no obstacle is in range.
system:
  name: disc_accelerating
  states: {x: [-2.5, 2.5], y: [-2.5, 2.5], vx: [-1.3, 1.3], vy: [-1.3, 1.3]}
  may_leave: [x, y]
  controls: {ax: [-3, 3], ay: [-3, 3]}
  disturbances: {wx: [-0.3, 0.3], wy: [-0.3, 0.3]}
  disturbance_set: ellipsoid
  dynamics: {x: vx - wx, y: vy - wy, vx: ax, vy: ay}
sets:
  obstacles: [{type: ball, states: [x, y], radius: 0.5}]
gamma: 3
