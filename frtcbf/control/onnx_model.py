"""The released home of `onnx_model`, which programs may still import."""

from frtcbf.codegen.onnx_model import onnx_model

__all__ = ["onnx_model"]
