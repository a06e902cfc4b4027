# @package _global_
# A car at fixed speed in a ring-shaped corridor. It has no equilibrium.
system:
  name: dubins
  states: {x: [-5, 5], y: [-5, 5], heading: [-pi, pi]}
  periodic: [heading]
  controls: {turn_rate: [-1, 1]}
  disturbances: {drift_x: [-0.05, 0.05], drift_y: [-0.05, 0.05]}
  parameters: {speed: 1}
  dynamics:
    x: speed*cos(heading) + drift_x
    y: speed*sin(heading) + drift_y
    heading: turn_rate
sets:
  initial: {type: ellipsoid, center: [0, -2.75, 0], radii: [0.5, 0.5, 0.5]}
  constraint:
    - x**2 + y**2 >= 1
    - x**2 + y**2 <= 4.5**2
gamma: 1
