mode: auto
project: null
entity: null
every: 10
tensorboard: false
