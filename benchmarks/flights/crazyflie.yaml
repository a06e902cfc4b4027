# A Crazyflie 2.1 in level flight, on attitude commands. All numbers but g and dt are guesses.
system:
  name: crazyflie
  states: {x: [-2.5, 2.5], y: [-2.5, 2.5], vx: [-2.5, 2.5], vy: [-2.5, 2.5], roll: [-0.6, 0.6], pitch: [-0.6, 0.6]}
  controls: {roll_command: [-0.6, 0.6], pitch_command: [-0.6, 0.6]}
  disturbances: {x_push: [-1, 1], y_push: [-1, 1], roll_push: [-1, 1], pitch_push: [-1, 1]}
  parameters: {g: 9.81, drag: 0.1, gain: 10, rate: 10}
  dynamics:
    x: vx
    y: vy
    vx: g*tan(pitch) - drag*vx + x_push
    vy: -g*tan(roll) - drag*vy + y_push
    roll: gain*roll_command - rate*roll + roll_push
    pitch: gain*pitch_command - rate*pitch + pitch_push
sets:
  constraint: [abs(x) <= 2.45, abs(y) <= 2.45]
gamma: 2
loop: {dt: 0.05}
