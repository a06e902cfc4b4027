# Source: MIT-REALM/neural_clbf, systems/quad2d.py and training/devel/train_quad2d_obstacles.py; its mass and inertia scenarios span the disturbances (as reciprocals). Chosen: C is a small part of its goal region (its safe region cannot be saved), the state limits are constraints, gamma 2.
# Certificate: a learned Lyapunov-barrier function (Dawson et al. 2021), checked on samples and not proved; no time given.
system:
  name: nclbf_quad2d_obstacles
  states: {x: [-2, 2], z: [-2, 2], theta: [-pi, pi], vx: [-2, 2], vz: [-2, 2], omega: [-2*pi, 2*pi]}
  periodic: [theta]
  controls: {right: [0.903325, 8.903325], left: [0.903325, 8.903325]}
  disturbances: {per_mass: [1/1.05, 1], per_inertia: [1/0.0105, 100]}
  dynamics:
    x: vx
    z: vz
    theta: omega
    vx: -(right + left)*sin(theta)*per_mass
    vz: (right + left)*cos(theta)*per_mass - 9.80665
    omega: 0.25*(right - left)*per_inertia
sets:
  initial: {type: ellipsoid, center: [0, 0.1, 0, 0, 0, 0], radii: [0.2, 0.2, 0.3, 0.5, 0.5, 1]}
  constraint:
    - z >= -0.3
    - {type: complement, of: {type: box, states: [x, z], low: [-1, -0.4], high: [-0.5, 0.5]}}
    - {type: complement, of: {type: box, states: [x, z], low: [0, 0.8], high: [1, 1.4]}}
    - x**2 + z**2 + theta**2 + vx**2 + vz**2 + omega**2 <= 49
gamma: 2
loop: {dt: 0.02}
