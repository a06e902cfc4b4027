# @package _global_
# The example of the paper, pushed by an unknown force.
system:
  name: double_integrator_wind
  states: {p: [-10, 10], v: [-10, 10]}
  controls: {u: [-1, 1]}
  disturbances: {wind: [-0.2, 0.2]}
  dynamics:
    p: v
    v: u + wind
sets:
  initial: {type: ball, radius: 3.5}
  constraint: {type: ball, radius: 9}
gamma: 2
