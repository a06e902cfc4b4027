defaults:
  - base
  - _self_
  - system: null
  - sets: null
  - proof: default

run: null
problem: null
out: null
resume: false
checkpoint: null
seed: 0
device: auto

hydra:
  help:
    header: |
      Check a stored barrier afresh, against its own problem or a changed one.

        python -m frtcbf.verify run=DIR
        python -m frtcbf.verify run=DIR problem=weaker.yaml out=weaker.json
        python -m frtcbf.verify run=DIR resume=true proof.seconds=3600
        python -m frtcbf.verify run=DIR system.controls.u=[-0.9,0.9]
