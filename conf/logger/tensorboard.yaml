# Event files in RUN/tensorboard, beside metrics.csv.
defaults: [csv, _self_]
tensorboard: true
