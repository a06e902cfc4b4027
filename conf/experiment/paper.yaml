# @package _global_
# The recipe of Choi et al. The paper gives no epsilon, initialisation or input scaling: these are
# 0.05, torch's default, and the domain mapped to [-1, 1].
model: {head: paper, hidden: [512, 512, 512], beta: 10.0}
sampler: {method: rejection, uniform: 40000, boundary: 5000, inside: 0, hard: 0, epsilon: 0.05}
loss: {form: paper, supersolution: 1.0, inclusion: 1.0, invariance: 1.0, margin: 0.0}
optimizer: {name: adam, learning_rate: 1.0e-5, schedule: constant}
trainer: {max_steps: 10000, attempts: 1, warm_start: none, check_every: 500, stop_when_valid: false}
logger: {every: 1}
