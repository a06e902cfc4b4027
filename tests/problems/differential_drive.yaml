# A robot that can stop and turn on the spot, but not move sideways.
system:
  name: differential_drive
  states: {x: [-4.5, 4.5], y: [-4.5, 4.5], th: [-pi, pi]}
  periodic: [th]
  controls: {v: [-0.5, 1], w: [-1.5, 1.5]}
  dynamics: {x: v*cos(th), y: v*sin(th), th: w}
sets:
  initial: {x: [-3, -2.5], y: [-0.3, 0.3]}
  constraint: {x: [-4, 4], y: [-4, 4]}
  obstacles:
    - {type: ball, states: [x, y], center: [0, 0], radius: 0.8}
    - {type: ball, states: [x, y], center: [2, 2], radius: 0.6}
gamma: 2
