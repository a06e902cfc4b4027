# The near-hover quadrotor of the reachability literature, in wind.
system:
  name: quadrotor_10d
  states:
    x: [-3.3, 3.3]
    vx: [-3.3, 3.3]
    pitch: [-0.55, 0.55]
    pitch_rate: [-4.4, 4.4]
    y: [-3.3, 3.3]
    vy: [-3.3, 3.3]
    roll: [-0.55, 0.55]
    roll_rate: [-4.4, 4.4]
    z: [-2.2, 2.2]
    vz: [-3.3, 3.3]
  controls: {pitch_command: [-pi/9, pi/9], roll_command: [-pi/9, pi/9], thrust: [0, 19.62]}
  disturbances: {wind_x: [-0.1, 0.1], wind_y: [-0.1, 0.1], wind_z: [-0.1, 0.1]}
  parameters: {g: 9.81}
  dynamics:
    x: vx + wind_x
    vx: g*tan(pitch)
    pitch: -8*pitch + pitch_rate
    pitch_rate: -10*pitch + 10*pitch_command
    y: vy + wind_y
    vy: g*tan(roll)
    roll: -8*roll + roll_rate
    roll_rate: -10*roll + 10*roll_command
    z: vz + wind_z
    vz: 0.91*thrust - g
sets:
  initial: {type: ellipsoid, radii: [0.75, 0.75, 0.125, 1, 0.75, 0.75, 0.125, 1, 0.5, 0.75]}
  constraint: {type: ellipsoid, radii: [3, 3, 0.5, 4, 3, 3, 0.5, 4, 2, 3]}
gamma: 2
loop: {delay: 0.02, dt: 0.02, error: {pitch: 0.001, pitch_rate: 0.008, roll: 0.001, roll_rate: 0.008, vx: 0.006, vy: 0.006, vz: 0.006, x: 0.006, y: 0.006, z: 0.004}}
