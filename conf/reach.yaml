defaults:
  - base
  - _self_
  - system: double_integrator
  - sets: null
  - grid: default

problem: null
value: frt
run_dir: null

hydra:
  help:
    header: |
      Solve a value function on a grid, for up to 4 states.
      value: frt, discounted_brt, cbvf, brt (the viability kernel) or undiscounted_frt.

        frtcbf reach system=double_integrator
        frtcbf reach my_robot.yaml value=brt grid.points=101
        frtcbf reach sets=paper_b grid.method=value_iteration
