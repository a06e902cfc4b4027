# @package _global_
# An inverted pendulum with a weak motor and an unknown push.
system:
  name: pendulum
  states: {theta: [-0.9, 0.9], omega: [-3.3, 3.3]}
  controls: {torque: [-6, 6]}
  disturbances: {push: [-0.6, 0.6]}
  parameters: {g: 9.81, damping: 0.1}
  dynamics:
    theta: omega
    omega: g*sin(theta) - damping*omega + torque + push
sets:
  initial: {type: ellipsoid, radii: [0.32, 1.2]}
  constraint: {type: ellipsoid, radii: [0.8, 3.0]}
gamma: 2
