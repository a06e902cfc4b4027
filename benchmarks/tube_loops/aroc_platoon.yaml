# Source: TUMcps/AROC, benchmarks/dynamics/platoon.m and benchmarks/parameter/param_platoon.m (dynamics, input bounds, C, and gaps >= 0).
# Chosen: the leader's p and v are taken in a frame moving at its nominal 20 m/s, so C holds an equilibrium; the other bounds of X; the domain; gamma 2.
# Safety is for all time here, where the source plans a 1 s manoeuvre.
system:
  name: aroc_platoon
  states: {p: [-5.5, 5.5], v: [-5.5, 5.5], gap1: [-0.5, 4.5], dv1: [-5.5, 5.5], gap2: [-0.5, 4.5], dv2: [-5.5, 5.5], gap3: [-0.5, 4.5], dv3: [-5.5, 5.5]}
  controls: {a1: [-10, 10], a2: [-10, 10], a3: [-10, 10], a4: [-10, 10]}
  disturbances: {w1: [-1, 1], w2: [-1, 1], w3: [-1, 1], w4: [-1, 1]}
  dynamics:
    p: v
    v: a1 + w1
    gap1: dv1
    dv1: (a1 + w1) - (a2 + w2)
    gap2: dv2
    dv2: (a2 + w2) - (a3 + w3)
    gap3: dv3
    dv3: (a3 + w3) - (a4 + w4)
sets:
  initial: {type: box, low: [-0.2, -0.2, 0.8, -0.2, 0.8, -0.2, 0.8, -0.2], high: [0.2, 0.2, 1.2, 0.2, 1.2, 0.2, 1.2, 0.2]}
  constraint: {type: box, low: [-5, -5, 0, -5, 0, -5, 0, -5], high: [5, 5, 4, 5, 4, 5, 4, 5]}
gamma: 2
loop: {delay: 0.02, dt: 0.02, error: {dv1: 0.01, dv2: 0.01, dv3: 0.01, gap1: 0.01, gap2: 0.01, gap3: 0.01}}
