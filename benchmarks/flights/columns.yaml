# For the flights of NanoBench. The onboard angles are in degrees, and their pitch is reversed.
time: t
keep: pz > 0.7  # This leaves out the take-off and the landing.
states:
  x: est_stateEstimate_x
  y: est_stateEstimate_y
  vx: est_stateEstimate_vx
  vy: est_stateEstimate_vy
  roll: att_stateEstimate_roll*deg
  pitch: -att_stateEstimate_pitch*deg
controls:
  roll_command: pid_controller_roll*deg
  pitch_command: -pid_controller_pitch*deg
truth: {x: px, y: py}
