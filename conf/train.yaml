defaults:
  - base
  - _self_
  - system: double_integrator
  - sets: null
  - model: auto
  - trainer: default
  - logger: wandb
  - proof: default
  - experiment: null

problem: null
run_dir: null
resume: false
fail_if_invalid: true
seed: 0
grow: true
shield: auto

sampler: {method: fast, uniform: 512, boundary: 512, inside: 256, hard: 256, epsilon: 0.02}
loss:
  form: scaled
  supersolution: 1.0
  inclusion: 1.0
  invariance: 1.0
  guide: 1.0
  smoothness: 1.0
  loop: 1.0
  policy_guide: 1.0
  policy_smoothness: 1.0
  leaving: 1.0
  shallow: 1.0
  effort: 1.0
  unrest: 1.0
  jitter: 1.0
  margin: 0.02
optimizer: {name: soap, learning_rate: 5.0e-3, schedule: cycle}

hydra:
  help:
    header: |
      Learn a control barrier function, prove it, and write a report.

        frtcbf train system=double_integrator
        frtcbf train my_robot.yaml run_dir=runs/robot
        frtcbf train system=pendulum grow=false gamma=4 sets.initial.radii=[0.2,1]
        frtcbf train system=pendulum loop.dt=0.01 loop.delay=[0.03,0.04] loop.error.omega=0.05
        frtcbf train experiment=paper
