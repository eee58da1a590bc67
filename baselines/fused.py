"""A training step of the shared network without autograd, which tests hold to PyTorch's.

The network is so small that PyTorch's overhead and its dropout masks take most of a step:
3 ms before the loss, on the machine of the published results.
"""

from typing import Any

import numba
import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

_compiled: Any = numba.njit(cache=True, fastmath=True, error_model="numpy")


@_compiled
def _activate(z: Array, norm: Any, running: Any, draws: Array, dropout: float) -> Any:
    """Batch normalisation of `z` in place, then ReLU and dropout. Also gives 1 / deviation."""
    (gain, bias), (count, width) = norm, z.shape
    mean, variance = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for i in range(count):
        for j in range(width):
            mean[j] += z[i, j]
    mean /= np.float32(count)
    for i in range(count):
        for j in range(width):
            variance[j] += (z[i, j] - mean[j]) * (z[i, j] - mean[j])
    scale, kept = np.empty_like(mean), np.float32(1 / (1 - dropout))
    for j in range(width):
        scale[j] = 1 / np.sqrt(variance[j] / count + 1e-5)
        running[0][j] += 0.1 * (mean[j] - running[0][j])
        running[1][j] += 0.1 * (variance[j] / (count - 1) - running[1][j])
    out, least = np.empty_like(z), np.uint16(65536 * dropout)
    for i in range(count):
        for j in range(width):
            z[i, j] = (z[i, j] - mean[j]) * scale[j]
            active = max(z[i, j] * gain[j] + bias[j], np.float32(0))
            out[i, j] = active * kept * np.float32(draws[i, j] >= least)
    return out, scale


@_compiled
def _back(grad: Array, saved: Any, gain: Array, gradients: Any, dropout: float) -> None:
    """The gradient through `_activate`, in place."""
    (z, out, scale), (of_gain, of_bias), (count, width) = saved, gradients, grad.shape
    kept, share = np.float32(1 / (1 - dropout)), np.float32(1 / count)
    for j in range(width):
        of_gain[j] = of_bias[j] = 0
    for i in range(count):
        for j in range(width):
            grad[i, j] *= kept * np.float32(out[i, j] > 0)
        for j in range(width):
            of_gain[j] += grad[i, j] * z[i, j]
            of_bias[j] += grad[i, j]
    for i in range(count):
        for j in range(width):
            centred = grad[i, j] - share * (of_bias[j] + z[i, j] * of_gain[j])
            grad[i, j] = centred * gain[j] * scale[j]


@_compiled
def _adam(state: Array, rate: float, decay: float, step: int) -> None:
    """Values too small to matter become 0, since arithmetic on subnormal numbers is slow."""
    weights, grads, first, second = state[0], state[1], state[2], state[3]
    length, unbias = rate / (1 - 0.9**step), 1 / (1 - 0.999**step)
    for k in range(len(weights)):
        grad = grads[k] + decay * weights[k]
        mean, square = first[k] + 0.1 * (grad - first[k]), 0.999 * second[k] + 0.001 * grad * grad
        weight = weights[k] - length * mean / (np.sqrt(square * unbias) + 1e-8)
        first[k], second[k] = mean * (abs(mean) > 1e-30), square * (square > 1e-30)
        weights[k] = weight * (abs(weight) > 1e-12)


class FusedSteps:
    """Trains `net`, whose parameters become views of one array, by Adam with an L2 term."""

    def __init__(self, net: nn.Sequential, decay: float) -> None:
        parameters = list(net.parameters())
        sizes = [parameter.numel() for parameter in parameters]
        self.state = torch.zeros(4, sum(sizes))  # weights, gradients and Adam's two moments
        for parameter, own in zip(parameters, self.state.split(sizes, 1)):
            parameter.data = own[0].view_as(parameter).copy_(parameter.detach())
            parameter.grad = own[1].view_as(parameter)
        parts: list[Any] = list(net)
        layers = parts[:4], parts[4:8], parts[8:]
        self._random = np.random.default_rng(int(torch.randint(2**62, ())))
        self._decay, self._steps = decay, 0
        self._norms = [
            [
                (norm.weight.detach().numpy(), norm.bias.detach().numpy()),
                (norm.running_mean.numpy(), norm.running_var.numpy()),
                (norm.weight.grad.numpy(), norm.bias.grad.numpy()),
                dropout.p,
            ]
            for _, norm, _, dropout in layers[:2]
        ]
        self._linear = [
            (own.weight.detach(), own.bias.detach(), own.weight.grad, own.bias.grad)
            for own, *_ in layers
        ]

    def __call__(self, x: Tensor) -> Tensor:
        """The output in training mode, as a leaf whose gradient `step` carries back."""
        self._inputs, self._saved = [x], []
        for (weight, bias, _, _), (norm, running, _, dropout) in zip(self._linear, self._norms):
            z = torch.addmm(bias, self._inputs[-1], weight.T).numpy()
            draws = self._random.bit_generator.random_raw(z.size // 4).view(np.uint16)
            out, scale = _activate(z, norm, running, draws.reshape(z.shape), dropout)
            self._saved.append((z, out, scale))
            self._inputs.append(torch.from_numpy(out))
        weight, bias = self._linear[-1][:2]
        self._output = torch.addmm(bias, self._inputs[-1], weight.T).requires_grad_()
        return self._output

    def step(self, loss: Tensor, rate: float) -> None:
        (grad,) = torch.autograd.grad(loss, self._output)
        for layer in (2, 1, 0):
            weight, _, of_weight, of_bias = self._linear[layer]
            torch.mm(grad.T, self._inputs[layer], out=of_weight)
            if layer == 2:  # normalisation leaves the other biases without a gradient
                torch.sum(grad, 0, out=of_bias)
            if layer:
                grad, (norm, _, gradients, dropout) = grad @ weight, self._norms[layer - 1]
                _back(grad.numpy(), self._saved[layer - 1], norm[0], gradients, dropout)
        self._steps += 1
        _adam(self.state.numpy(), rate, self._decay, self._steps)
