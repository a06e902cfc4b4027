mode: auto
project: frtcbf
entity: null
every: 10
tensorboard: false
