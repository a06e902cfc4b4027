mode: auto
project: null
entity: null
name: null
group: null
tags: null
every: 10
tensorboard: false
