# A pendulum whose initial set straddles the seam of its angle.
system:
  name: hanging
  states: {θ: [-pi, pi], ω: [-8, 8]}
  periodic: [θ]
  controls: {τ: [-2, 2]}
  dynamics: {θ: ω, ω: 9.81*sin(θ) - 0.1*ω + τ}
sets:
  initial: {type: ellipsoid, center: [pi, 0], radii: [0.6, 1.5]}
  constraint: {type: complement, of: {type: box, states: [θ], low: [-1.5], high: [1.5]}}
gamma: 2
