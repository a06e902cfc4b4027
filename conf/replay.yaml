defaults:
  - base
  - _self_
  - system: null

problem: null
logs: null
columns: null
run: null
out: null

hydra:
  help:
    header: |
      Say whether a problem explains logs; the exit code is 3 if it does not.
      With a run, also show where its shield would have stepped in.

        frtcbf replay calibrated.yaml "logs=[c.csv,d.csv]"
        frtcbf replay run=runs/robot logs=my_bag columns=columns.yaml out=replayed
