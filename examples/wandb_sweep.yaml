# wandb sweep examples/wandb_sweep.yaml; then, on each machine: wandb agent SWEEP_ID
program: frtcbf.train
method: bayes
metric: {name: valid_share, goal: maximize}  # the share of X that is proved or sampled, else 0
parameters:
  loss.margin: {distribution: log_uniform_values, min: 0.005, max: 0.08}
  optimizer.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.02}
  model.hidden: {values: [[32, 32], [48, 48], [64, 64]]}
command:
  - ${env}
  - ${interpreter}
  - -m
  - ${program}
  - system=pendulum  # or problem=robot.yaml
  - fail_if_invalid=false  # the agent counts any other exit code as a crash, and gives up after three
  - ${args}
