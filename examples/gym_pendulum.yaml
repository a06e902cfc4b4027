# Gymnasium's Pendulum-v1, kept near upright. Its motor holds it only to about 0.4 rad.
system:
  name: gym_pendulum
  states: {theta: [-0.6, 0.6], omega: [-3, 3]}
  controls: {torque: [-2, 2]}
  dynamics: {theta: omega, omega: 15*sin(theta) + 3*torque}
sets:
  constraint: abs(theta) <= 0.35
gamma: 5
