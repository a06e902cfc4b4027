# @package _global_
# A pole balanced on a cart that has a short track.
system:
  name: cartpole
  states: {x: [-2.64, 2.64], v: [-3.3, 3.3], theta: [-0.55, 0.55], omega: [-3.3, 3.3]}
  controls: {force: [-10, 10]}
  parameters: {cart_mass: 1.0, pole_mass: 0.1, half_length: 0.5, g: 9.81}
  definitions:
    mass: cart_mass + pole_mass
    push: (force + pole_mass*half_length*omega**2*sin(theta)) / mass
    spin: (g*sin(theta) - cos(theta)*push) / (half_length*(4/3 - pole_mass*cos(theta)**2/mass))
  dynamics:
    x: v
    v: push - pole_mass*half_length*spin*cos(theta)/mass
    theta: omega
    omega: spin
sets:
  initial: {type: ellipsoid, radii: [0.6, 0.75, 0.125, 0.75]}
  constraint: {type: ellipsoid, radii: [2.4, 3.0, 0.5, 3.0]}
gamma: 2
