"""One step of the paper's recipe, written as plainly as the paper states it."""

import time

import torch
from torch import nn


def plain_step_seconds(seed=0):
    torch.manual_seed(seed)
    layers = [nn.Linear(2, 512), nn.Softplus(10)]
    for _ in range(2):
        layers += [nn.Linear(512, 512), nn.Softplus(10)]
    network = nn.Sequential(*layers, nn.Linear(512, 2))
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-5)

    def evaluate(x):
        outputs = network(x / 10)
        return 1 - x.square().sum(-1) / 16 + outputs[:, 0] ** 2, outputs

    def with_hamiltonian(x):
        x.requires_grad_(True)
        value, outputs = evaluate(x)
        (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=True)
        return value, outputs, gradient[:, 0] * x[:, 1] + gradient[:, 1].abs()

    start = time.perf_counter()
    accepted = []
    with torch.no_grad():
        while sum(map(len, accepted)) < 5000:
            proposals = 20 * torch.rand(40_000, 2) - 10
            value, _ = evaluate(proposals)
            accepted.append(proposals[(value >= 0) & (value <= 0.05)])
    x = 20 * torch.rand(40_000, 2) - 10
    value, outputs, hamiltonian = with_hamiltonian(x)
    supersolution = (hamiltonian + 2 * value)[value >= 0].clamp(max=0).square().mean()
    gap = x.square().sum(-1) * (1 / 16 - 1 / 81)
    inclusion = (gap - outputs.square().sum(-1)).square().mean()
    invariance = with_hamiltonian(torch.cat(accepted)[:5000])[2].clamp(max=0).square().mean()
    optimizer.zero_grad()
    (supersolution + inclusion + invariance).backward()
    optimizer.step()
    return time.perf_counter() - start


if __name__ == "__main__":
    print(plain_step_seconds())
