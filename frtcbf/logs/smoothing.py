"""Least squares along a stretch, as a Kalman smoother has them. No bound rests on this.

It gives the path about which the model is linearised, and the weights of the parameters' fit.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from frtcbf.logs.flow import Flow, Slopes, Trajectory

_BLANK = 100.0  # A blank counts as a measurement with so many times the sensor's noise.
_LOOSE = 1e-4  # This share of its noise is let into each state's step, to keep the matrix regular.


class Noise:
    """The covariance of the steps' misfits, for white noise of these sizes, as a Cholesky factor.

    A misfit has the errors of two rows, so the matrix is banded, and the work is linear.
    """

    def __init__(self, flow: Flow, slopes: Slopes, sizes: np.ndarray) -> None:
        """`sizes` are those of the errors, and then of the disturbances."""
        self.slopes, (steps, count) = slopes, slopes.defect.shape
        errors = sizes[:count] * np.where(np.isfinite(flow.stretch.measured), 1, _BLANK)
        inputs = np.r_[sizes[count:], np.ones(flow.choices)]
        self.errors, self.inputs = errors, np.tile(inputs, (steps, 1))
        a, b = slopes.a * errors[:-1, None], slopes.b * inputs
        blocks = np.zeros((steps, 3 * count, count))
        blocks[:, :count] = a @ a.mT + b @ b.mT
        blocks[:, range(count), range(count)] += errors[1:] ** 2 + (_LOOSE * sizes[:count]) ** 2
        blocks[:-1, count : 2 * count] = -(a * errors[:-1, None])[1:]
        rows = np.arange(2 * count)[:, None] + np.arange(count)
        band = blocks[:, rows, np.arange(count)].transpose(1, 0, 2).reshape(2 * count, -1)
        self._factor = cholesky_banded(band, lower=True, check_finite=False)

    def innovations(self, misfit: np.ndarray) -> np.ndarray:
        """That of each step, less what earlier ones foretell, in units of its spread."""
        return dtbtrs(self._factor, misfit.reshape(-1, 1), uplo="L")[0].reshape(misfit.shape)

    def causes(self, misfit: np.ndarray) -> Trajectory:
        """The least change of the states and inputs, in units of the noise, that cancels it."""
        weights = cho_solve_banded((self._factor, True), misfit.ravel()).reshape(misfit.shape)
        back, states = weights[:, None], np.zeros_like(self.errors)
        states[1:] += weights
        states[:-1] -= (back @ self.slopes.a)[:, 0]
        return Trajectory(self.errors * states, -self.inputs * (back @ self.slopes.b)[:, 0])

    def misfit(self, change: Trajectory) -> np.ndarray:
        """What a change of the path adds to each step's defect, to first order."""
        a, b, _ = self.slopes
        moved = a @ change.states[:-1, :, None] + b @ change.inputs[..., None]
        return moved[..., 0] - change.states[1:]


def smooth(flow: Flow, sizes: np.ndarray) -> Trajectory:
    """One step of Gauss and Newton from the measurements."""
    guess = flow.first_guess()
    noise = Noise(flow, flow.slopes(guess), sizes)
    states, inputs = noise.causes(noise.slopes.defect)
    return Trajectory(guess.states + noise.errors * states, guess.inputs + noise.inputs * inputs)
