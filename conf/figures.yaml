defaults:
  - base
  - _self_
  - grid: default

out: null
run: null
seed: 0

hydra:
  help:
    header: |
      Draw the paper's computed figures. Without run=DIR, it first trains the double integrator.

        frtcbf figures out=figures
