# Source: utiasDSL/safe-control-gym, examples/mpsc/config_overrides/quadrotor_2D/quadrotor_2D_stab.yaml and cf2x.urdf. Chosen: a domain 10% wider than X, gamma 2; its box of random starts touches X's edge, so z <= 1.8 (not 2) and |theta| <= 0.15 (not 0.2).
# Certificate: none; the source runs a predictive safety filter. No time.
system:
  name: scg_crazyflie_2d
  states: {x: [-2.2, 2.2], vx: [-2.2, 2.2], z: [-0.1, 2.1], vz: [-2.2, 2.2], theta: [-0.22, 0.22], omega: [-1.1, 1.1]}
  controls:
    t1: [2*3.16e-10*(0.2685*20000 + 4070.3)**2, 2*3.16e-10*(0.2685*65535 + 4070.3)**2]
    t2: [2*3.16e-10*(0.2685*20000 + 4070.3)**2, 2*3.16e-10*(0.2685*65535 + 4070.3)**2]
  parameters: {m: 0.027, J: 1.4e-5, arm: 0.0397/sqrt(2), g: 9.8}
  dynamics:
    x: vx
    vx: sin(theta)*(t1 + t2)/m
    z: vz
    vz: cos(theta)*(t1 + t2)/m - g
    theta: omega
    omega: arm*(t2 - t1)/J
sets:
  initial: {type: box, low: [-1, -0.1, 1, -0.1, -0.15, -0.1], high: [1, 0.1, 1.8, 0.1, 0.15, 0.1]}
  constraint: {type: box, low: [-2, -2, 0, -2, -0.2, -1], high: [2, 2, 2, 2, 0.2, 1]}
gamma: 2
loop: {dt: 0.02}
