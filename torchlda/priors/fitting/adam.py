"""The optimiser of the fit."""

import torch
from torch import Tensor


class Adam:
    """Kingma and Ba's (2015) optimiser, with short memories.

    PyTorch's own imports its compiler on first use, which takes longer than a small fit.
    """

    # These are the paper's β₁ and β₂: the share of each running mean that one step keeps.
    MEAN_MEMORY = 0.8
    SQUARE_MEMORY = 0.95
    LEAST_GRADIENT = 1e-8  # A parameter that has no effect then stays where it is.

    def __init__(self, parameters: list[torch.nn.Parameter]) -> None:
        self.parameters = parameters
        self.mean = torch.zeros(())
        self.square = torch.zeros(())
        self.steps = 0

    def step(self, cost: Tensor, rate: float) -> None:
        """Move each parameter by about `rate`, so as to lower `cost`."""
        gradients = torch.autograd.grad(cost, self.parameters, materialize_grads=True)
        gradient = torch.cat([x.flatten() for x in gradients])
        self.steps += 1
        self.mean = self.MEAN_MEMORY * self.mean + (1 - self.MEAN_MEMORY) * gradient
        self.square = self.SQUARE_MEMORY * self.square + (1 - self.SQUARE_MEMORY) * gradient**2
        # The running means start at zero. Dividing by 1 - βᵗ removes that bias.
        mean = self.mean / (1 - self.MEAN_MEMORY**self.steps)
        size = (self.square / (1 - self.SQUARE_MEMORY**self.steps)).sqrt()
        all_moves = rate * mean / (size + self.LEAST_GRADIENT)
        moves = all_moves.split([x.numel() for x in self.parameters])
        for parameter, move in zip(self.parameters, moves, strict=True):
            parameter.detach().sub_(move.view_as(parameter))
