# Against ../barriers/quadrotor_10d.safetensors: W is -3.6 at the second centre, so it must be refuted.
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
  initial:
    - type: union
      of:
        - {type: ellipsoid, radii: [0.75, 0.75, 0.125, 1, 0.75, 0.75, 0.125, 1, 0.5, 0.75]}
        - type: ellipsoid
          center: [0, 0, 0, 0, 0, 0, 0, 0, 1.5, 0]
          radii: [0.25, 0.25, 0.04, 0.33, 0.25, 0.25, 0.04, 0.33, 0.16, 0.25]
    - z >= -1
  constraint: {type: ellipsoid, radii: [3, 3, 0.5, 4, 3, 3, 0.5, 4, 2, 3]}
gamma: 2
