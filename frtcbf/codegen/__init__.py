"""Writing a barrier as C, ONNX or NumPy calls, and compiling C on the spot."""
