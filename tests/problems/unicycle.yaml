# A robot that can stop but not slide sideways, driving at a wall.
system:
  name: unicycle
  states: {x: [-5, 5], y: [-5, 5], heading: [-pi, pi], speed: [-1, 2.5]}
  periodic: [heading]
  controls: {turn: [-1.5, 1.5], push: [-1.5, 1.5]}
  dynamics: {x: speed*cos(heading), y: speed*sin(heading), heading: turn, speed: push}
sets:
  initial: {type: ellipsoid, center: [0, 0, 0, 1], radii: [0.5, 0.5, 0.4, 0.4]}
  constraint: x <= 3
gamma: 1
