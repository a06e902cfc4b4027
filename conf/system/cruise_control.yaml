# @package _global_
# Keep 1.8 s of headway behind a car doing 13 to 15 m/s (SI units). C holds no equilibrium.
system:
  name: cruise_control
  states: {speed: [0, 35], gap: [0, 150]}
  controls: {force: [-4856, 4856]}
  disturbances: {lead_speed: [13, 15]}
  parameters: {mass: 1650}
  dynamics:
    speed: (force - 0.1 - 5*speed - 0.25*speed**2) / mass
    gap: lead_speed - speed
sets:
  initial: {type: ellipsoid, center: [20, 80], radii: [4, 15]}
  constraint: gap >= 1.8*speed
gamma: 0.5
