# @package _global_
# The Darboux benchmark for barrier certificates. It has no input, and states may leave the domain.
system:
  name: darboux
  states: {x: [-2, 2], y: [-2, 2]}
  may_leave: [x, y]
  dynamics:
    x: y + 2*x*y
    y: -x + 2*x**2 - y**2
sets:
  initial: {type: box, low: [0, 1], high: [1, 2]}
  constraint: x + y**2 >= 0
gamma: 5
