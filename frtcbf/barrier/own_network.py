"""A user's own network in place of the MLP. It cannot be enclosed, so it is never proved."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from frtcbf.support.errors import InputError, shorten
from frtcbf.support.tensors import CPU, Random

MakeNetwork = Callable[[int, int], nn.Module]  # from the numbers of its inputs and its outputs
_SEGMENTS, _HALVINGS = 256, 40
_KINK = 1e-6  # a change of slope over a 1e-12th of the inputs' range, as a share of the whole


def build(make: MakeNetwork, inputs: int, outputs: int, seed: int = 0) -> nn.Module:
    """It stays in evaluation mode, since dropout or batch statistics would make W no function."""
    with torch.random.fork_rng(devices=[]), CPU:
        torch.default_generator.manual_seed(seed)
        network = make(inputs, outputs)
    if not isinstance(network, nn.Module):
        raise InputError(f"it must give a torch.nn.Module, not {shorten(network)}", "network")
    return network.eval()


def output_and_slope(network: nn.Module, z: Tensor) -> tuple[Tensor, Tensor]:
    """The first output (..., 1), and its gradient in z."""
    sources = (z, *network.parameters())
    keeps_graph = torch.is_grad_enabled() and any(each.requires_grad for each in sources)
    with torch.enable_grad():
        z = z if z.requires_grad else z.detach().requires_grad_()
        output = outputs_of(network, z)[..., :1]
        (slope,) = torch.autograd.grad(output.sum(), z, create_graph=keeps_graph)
    return output if keeps_graph else output.detach(), slope


def outputs_of(network: nn.Module, z: Tensor) -> Tensor:
    """The network gets plain rows."""
    found = network(z.reshape(-1, z.shape[-1]))
    return found.reshape(*z.shape[:-1], found.shape[-1])


@torch.no_grad()
def probe(network: nn.Module, inputs: int) -> list[float]:
    """Its outputs at fixed points, by which a file knows it again. It must be in float64."""
    return outputs_of(network, Random("probe").normal(16, inputs)).flatten().tolist()


@torch.no_grad()
def has_kink(network: nn.Module, inputs: int, like: Tensor) -> bool:
    """Segments are halved toward the largest change of the slope, which only a kink keeps."""

    def slopes(z: Tensor) -> Tensor:
        return torch.cat(output_and_slope(network, z), -1)

    start, end = Random("kinks").normal(2, _SEGMENTS, inputs).to(like)
    first, last = slopes(start), slopes(end)
    whole = (last - first).norm(dim=-1).max()
    for _ in range(_HALVINGS):
        at_middle = slopes(middle := (start + end) / 2)
        is_early = ((at_middle - first).norm(dim=-1) > (last - at_middle).norm(dim=-1))[:, None]
        end, last = middle.where(is_early, end), at_middle.where(is_early, last)
        start, first = start.where(is_early, middle), first.where(is_early, at_middle)
    return not bool(((last - first).norm(dim=-1) <= _KINK * whole).all())


def require_usable(make: MakeNetwork, inputs: int) -> None:
    if isinstance(make, nn.Module) or not callable(make):
        raise InputError("give a function make(inputs, outputs) that makes one", "network")
    network, z = build(make, inputs, 1).double(), Random("usable").normal(3, inputs)
    if (shape := tuple(network(z).shape)) != (3, 1):
        raise InputError(
            f"it must map (rows, inputs) to (rows, outputs), not to {shape}", "network"
        )
    if has_kink(network, inputs, z):
        raise InputError(
            "it has a kink, as ReLU gives, where condition 3 cannot be checked; use a smooth "
            "activation such as tanh, softplus or SiLU",
            "network",
        )
