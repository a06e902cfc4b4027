defaults:
  - base
  - _self_
  - system: null

problem: null
logs: null
columns: null
fit: []
out: null

hydra:
  help:
    header: |
      Write a problem again, with its parameters, delay, errors and disturbances taken from logs.
      A log is a CSV file or a ROS 2 bag. `columns` is a file that says which column is which.

        frtcbf calibrate robot.yaml "logs=[a.csv,b.csv]" "fit=[drag,gain]" out=calibrated.yaml
        frtcbf calibrate robot.yaml logs=my_bag columns=columns.yaml out=calibrated.yaml
