# Source: hongkai-dai/compatible_clf_cbf, examples/quadrotor/demo.py, with Drake's quadrotor numbers, its optional thrust limits and its gamma. Chosen: the domain, C around its candidate states; |q| = 1 cannot be stated, so nearby norms are included and qw may leave (a unit quaternion cannot get there).
# Certificate: yes, a quadratic one by sums of squares, with unbounded thrust; no time in the repository.
system:
  name: dai_quadrotor_13d
  states: {qw: [0.7, 1.1], qx: [-0.4, 0.4], qy: [-0.4, 0.4], qz: [-0.4, 0.4], x: [-3, 3], y: [-3, 3], z: [-0.7, 2], vx: [-3, 3], vy: [-3, 3], vz: [-3, 3], p: [-8, 8], q: [-8, 8], r: [-8, 8]}
  may_leave: [qw]
  controls: {f1: [0, 0.775*9.81], f2: [0, 0.775*9.81], f3: [0, 0.775*9.81], f4: [0, 0.775*9.81]}
  parameters: {m: 0.775, arm: 0.15, Jx: 0.0015, Jy: 0.0025, Jz: 0.0035, drag: 0.0245, g: 9.81}
  definitions: {lift: (f1 + f2 + f3 + f4)/m}
  dynamics:
    qw: -(p*qx + q*qy + r*qz)/2
    qx: (p*qw + r*qy - q*qz)/2
    qy: (q*qw - r*qx + p*qz)/2
    qz: (r*qw + q*qx - p*qy)/2
    x: vx
    y: vy
    z: vz
    vx: 2*(qx*qz + qw*qy)*lift
    vy: 2*(qy*qz - qw*qx)*lift
    vz: (1 - 2*qx**2 - 2*qy**2)*lift - g
    p: (arm*(f2 - f4) + (Jy - Jz)*q*r)/Jx
    q: (arm*(f3 - f1) + (Jz - Jx)*p*r)/Jy
    r: (drag*(f1 - f2 + f3 - f4) + (Jx - Jy)*p*q)/Jz
sets:
  initial: {type: ellipsoid, center: [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], radii: [0.05, 0.1, 0.1, 0.1, 1, 1, 0.35, 0.3, 0.3, 0.3, 0.5, 0.5, 0.5]}
  constraint: z >= -0.5
gamma: 0.2
loop: {dt: 0.01}
