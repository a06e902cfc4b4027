"""Hamilton-Jacobi value functions on a grid."""

from frtcbf.grid.settings import GridSettings
from frtcbf.grid.solution import ValueFunction
from frtcbf.grid.solver import solve

__all__ = ["GridSettings", "ValueFunction", "solve"]
