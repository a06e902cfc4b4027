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
      Draw W and its boundary for one run or several, as PNG and PDF. For the paper's double
      integrator, which is trained first if no run is given, draw its other figures too.

        frtcbf figures out=figures
        frtcbf figures "run=[runs/sweep/0,runs/sweep/1]" out=compared
