# @package _global_
# The example of the paper.
system:
  name: double_integrator
  states: {p: [-10, 10], v: [-10, 10]}
  controls: {u: [-1, 1]}
  dynamics:
    p: v
    v: u
sets:
  initial: {type: ball, radius: 4}
  constraint: {type: ball, radius: 9}
gamma: 2
