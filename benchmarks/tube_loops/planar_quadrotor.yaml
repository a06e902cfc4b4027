# Two rotors in a vertical plane; each gives up to twice its hover thrust.
system:
  name: planar_quadrotor
  states: {x: [-2.2, 2.2], z: [-2.2, 2.2], theta: [-1.1, 1.1], vx: [-4.4, 4.4], vz: [-4.4, 4.4], omega: [-8.8, 8.8]}
  controls: {right: [0, 4.768], left: [0, 4.768]}
  parameters: {mass: 0.486, inertia: 0.00383, arm: 0.25, g: 9.81}
  dynamics:
    x: vx
    z: vz
    theta: omega
    vx: -(right + left)*sin(theta)/mass
    vz: (right + left)*cos(theta)/mass - g
    omega: arm*(right - left)/inertia
sets:
  initial: {type: ellipsoid, radii: [0.7, 0.7, 0.35, 1.4, 1.4, 2.8]}
  constraint: {type: ellipsoid, radii: [2, 2, 1, 4, 4, 8]}
gamma: 2
loop: {delay: 0.02, dt: 0.02, error: {omega: 0.02, theta: 0.003, vx: 0.01, vz: 0.01, x: 0.005, z: 0.005}}
