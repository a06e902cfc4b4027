# A trolley on a rail, in gusts, that must not hit either end.
system:
  name: crane
  states: {position: [-1, 13], speed: [-4, 4]}
  controls: {force: [-900, 900]}
  disturbances: {gust: [-150, 150]}
  parameters: {mass: 600, friction: 40}
  dynamics:
    position: speed
    speed: (force + gust - friction*speed) / mass
sets:
  initial: {type: box, low: [4, -1], high: [8, 1]}
  constraint: [0 <= position <= 12, abs(speed) <= 3]
gamma: 1
