# Source: davidvwijk/OI-CBF, aircraft/dynamics.py, control.py and safety.py (dynamics, input bounds, the start, and the fence at 25 km north). No equilibrium.
# The roll equation has sin(roll)*tan(pitch), as the source's Jacobian does; its f_x puts the tangent inside the sine.
# Chosen: three more fences, which close a 20 km square (a loiter at 45 degrees of bank is 8.2 km across); the bounds of X on altitude,
# attitude, roll rate and load; C, a box around the source's single start; the domain; gamma 0.2.
system:
  name: fixed_wing_geofence
  states: {roll: [-1.35, 1.35], pitch: [-0.6, 0.6], yaw: [-pi, pi], north: [4000, 26000], east: [-11000, 11000], altitude: [8800, 11200], roll_rate: [-1.75, 1.75], load: [-1.3, 4.3]}
  periodic: [yaw]
  controls: {roll_rate_cmd: [-pi/2, pi/2], load_cmd: [-1, 4]}
  parameters: {g: 9.81, speed: 200, roll_lag: 1, load_lag: 1}
  definitions:
    turn: g*load*sin(roll)/speed
  dynamics:
    roll: roll_rate + turn*tan(pitch)
    pitch: g*(load*cos(roll) - cos(pitch))/speed
    yaw: turn/cos(pitch)
    north: speed*cos(pitch)*cos(yaw)
    east: speed*cos(pitch)*sin(yaw)
    altitude: speed*sin(pitch)
    roll_rate: (roll_rate_cmd - roll_rate)/roll_lag
    load: (load_cmd - load)/load_lag
sets:
  initial: {type: box, low: [-0.1, -0.05, -0.2, 15500, -500, 9900, -0.1, 0.9], high: [0.1, 0.05, 0.2, 16500, 500, 10100, 0.1, 1.1]}
  constraint:
    - {type: box, states: [north, east, altitude], low: [5000, -10000, 9000], high: [25000, 10000, 11000]}
    - {type: box, states: [roll, pitch, roll_rate, load], low: [-1.2, -0.5, -pi/2, -1], high: [1.2, 0.5, pi/2, 4]}
gamma: 0.2
loop: {dt: 0.25}
