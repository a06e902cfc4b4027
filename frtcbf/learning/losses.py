"""The paper's three losses, each for one state x.

With the Hamiltonian H(x) = max over u of min over d of grad W(x) . f(x, u, d), its objective is

    L = w1 E[l_frt | W >= 0] + w2 E[l_inclusion] + w3 E[l_ci | 0 <= W <= epsilon].

The paper has no `margin`. Without one, a loss is 0 at equality, just short of a valid barrier.
"""

from torch import Tensor


def shortfall(quantity: Tensor, margin: float = 0.0) -> Tensor:
    """min(quantity - margin, 0)^2"""
    return (quantity - margin).clamp(max=0).square()


def supersolution_loss(
    hamiltonian: Tensor, value: Tensor, gamma: float, margin: float = 0.0
) -> Tensor:
    """l_frt = min(H + gamma W, 0)^2: inside its set, W falls no faster than at the rate gamma."""
    return shortfall(hamiltonian + gamma * value, margin)


def inclusion_loss(outputs: Tensor, initial_level: Tensor, constraint_level: Tensor) -> Tensor:
    """l_inclusion = (h_X - h_C - u^2 - v^2)^2, which holds W = h_C + u^2 between h_C and h_X."""
    return (constraint_level - initial_level - outputs.square().sum(-1)).square()


def invariance_loss(hamiltonian: Tensor, margin: float = 0.0) -> Tensor:
    """l_ci = min(H, 0)^2: on the boundary, some control leads inward."""
    return shortfall(hamiltonian, margin)
