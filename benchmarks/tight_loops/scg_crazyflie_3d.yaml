# Source: utiasDSL/safe-control-gym, examples/mpsc/config_overrides/quadrotor_3D/quadrotor_3D_stab.yaml and cf2x.urdf; X's uneven angle and rate bounds are as its state order applies them. Chosen: a domain 10% wider than X, gamma 2; its starts touch X's edge, so z <= 1.8 (not 2) and angles within 0.1 (not 0.2).
system:
  name: scg_crazyflie_3d
  states: {x: [-2.2, 2.2], vx: [-2.2, 2.2], y: [-2.2, 2.2], vy: [-2.2, 2.2], z: [-0.1, 2.1], vz: [-2.2, 2.2], phi: [-0.22, 0.22], theta: [-1.1, 1.1], psi: [-0.22, 0.22], p: [-1.1, 1.1], q: [-0.22, 0.22], r: [-1.1, 1.1]}
  controls:
    f1: &motor [3.16e-10*(0.2685*20000 + 4070.3)**2, 3.16e-10*(0.2685*65535 + 4070.3)**2]
    f2: *motor
    f3: *motor
    f4: *motor
  parameters: {m: 0.027, Jx: 1.4e-5, Jy: 1.4e-5, Jz: 2.17e-5, arm: 0.0397/sqrt(2), drag: 7.94e-12/3.16e-10, g: 9.8}
  definitions: {lift: (f1 + f2 + f3 + f4)/m}
  dynamics:
    x: vx
    vx: lift*(cos(phi)*sin(theta)*cos(psi) + sin(phi)*sin(psi))
    y: vy
    vy: lift*(cos(phi)*sin(theta)*sin(psi) - sin(phi)*cos(psi))
    z: vz
    vz: lift*cos(phi)*cos(theta) - g
    phi: p + (q*sin(phi) + r*cos(phi))*tan(theta)
    theta: q*cos(phi) - r*sin(phi)
    psi: (q*sin(phi) + r*cos(phi))/cos(theta)
    p: (arm*(f1 + f2 - f3 - f4) + (Jy - Jz)*q*r)/Jx
    q: (arm*(-f1 + f2 + f3 - f4) + (Jz - Jx)*p*r)/Jy
    r: (drag*(-f1 + f2 - f3 + f4) + (Jx - Jy)*p*q)/Jz
sets:
  initial:
    type: box
    low: [-1, -0.1, -1, -0.1, 1, -0.1, -0.1, -0.1, -0.1, -0.1, -0.1, -0.1]
    high: [1, 0.1, 1, 0.1, 1.8, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]
  constraint:
    type: box
    low: [-2, -2, -2, -2, 0, -2, -0.2, -1, -0.2, -1, -0.2, -1]
    high: [2, 2, 2, 2, 2, 2, 0.2, 1, 0.2, 1, 0.2, 1]
gamma: 2
loop: {dt: 0.01}
