# Tiny, unequal units: pointing in radians, driven by a weak wheel.
system:
  name: satellite
  states: {angle: [-2e-3, 2e-3], rate: [-1e-4, 1e-4]}
  controls: {torque: [-2e-3, 2e-3]}
  disturbances: {drag: [0, 2e-4]}
  parameters: {inertia: 900}
  dynamics: {angle: rate, rate: (torque + drag)/inertia}
sets:
  initial: {type: box, low: [-5e-4, -3e-5], high: [5e-4, 3e-5]}
  constraint: {type: box, low: [-1.5e-3, -8e-5], high: [1.5e-3, 8e-5]}
gamma: 0.1
