defaults:
  - base
  - _self_

run: null
out: null
format: c
prefix: cbf
dt: null
weights: null
allow_unverified: false

hydra:
  help:
    header: |
      Write the barrier and its filter as C99, or its value and gradient as ONNX.

        python -m frtcbf.export run=DIR format=c out=firmware dt=0.01
        python -m frtcbf.export run=DIR format=onnx out=models
