# Far from the origin, falling, with thrust that only points up.
system:
  name: hover
  states: {altitude: [100000, 100100], climb: [-30, 30]}
  controls: {thrust: [0, 15000]}
  dynamics: {altitude: climb, climb: thrust/1000 - 9.81}
sets:
  initial: {type: ellipsoid, center: [100060, -10], radii: [10, 4]}
  constraint: altitude >= 100010
gamma: 1
