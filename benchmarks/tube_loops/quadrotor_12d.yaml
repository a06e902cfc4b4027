# A rigid-body quadrotor with Euler angles, driven by thrust and three torques.
system:
  name: quadrotor_12d
  states:
    x: [-2.2, 2.2]
    y: [-2.2, 2.2]
    z: [-2.2, 2.2]
    vx: [-3.3, 3.3]
    vy: [-3.3, 3.3]
    vz: [-3.3, 3.3]
    roll: [-0.88, 0.88]
    pitch: [-0.88, 0.88]
    yaw: [-1.1, 1.1]
    p: [-6.6, 6.6]
    q: [-6.6, 6.6]
    r: [-3.3, 3.3]
  controls: {thrust: [0, 9.81], tx: [-0.2, 0.2], ty: [-0.2, 0.2], tz: [-0.05, 0.05]}
  parameters: {mass: 0.5, Jx: 0.004, Jy: 0.004, Jz: 0.007, g: 9.81}
  dynamics:
    x: vx
    y: vy
    z: vz
    vx: thrust/mass*(cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw))
    vy: thrust/mass*(cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw))
    vz: thrust/mass*cos(roll)*cos(pitch) - g
    roll: p + (q*sin(roll) + r*cos(roll))*tan(pitch)
    pitch: q*cos(roll) - r*sin(roll)
    yaw: (q*sin(roll) + r*cos(roll))/cos(pitch)
    p: ((Jy - Jz)*q*r + tx)/Jx
    q: ((Jz - Jx)*p*r + ty)/Jy
    r: ((Jx - Jy)*p*q + tz)/Jz
sets:
  initial: {type: ellipsoid, radii: [0.5, 0.5, 0.5, 0.75, 0.75, 0.75, 0.2, 0.2, 0.25, 1.5, 1.5, 0.75]}
  constraint: {type: ellipsoid, radii: [2, 2, 2, 3, 3, 3, 0.8, 0.8, 1, 6, 6, 3]}
gamma: 2
loop: {delay: 0.02, dt: 0.02, error: {p: 0.012, pitch: 0.0016, q: 0.012, r: 0.006, roll: 0.0016, vx: 0.006, vy: 0.006, vz: 0.006, x: 0.004, y: 0.004, yaw: 0.002, z: 0.004}}
