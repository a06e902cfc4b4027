# A barrier needs only the states that it is about.
system:
  name: speed_limit
  states: {vx: [-1.3, 1.3], vy: [-1.3, 1.3]}
  controls: {ax: [-3, 3], ay: [-3, 3]}
  dynamics: {vx: ax, vy: ay}
sets:
  constraint: {type: ball, radius: 1.05}
gamma: 3
