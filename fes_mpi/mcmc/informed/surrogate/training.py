"""Training the network on what the linear map leaves unexplained."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.network import Network, Singles
from fes_mpi.mcmc.informed.surrogate.soap import Soap

_BATCH = 256
# Each round shakes the weights by its rate, which must therefore fall as they become precise.
_RATE, _CALLS_AT_FULL_RATE, _SLOWING = 0.02, 1000, 0.7
_FIRST_BATCHES = 6  # from which the optimiser starts


class Lessons(NamedTuple):
    """Inputs (n, inputs), their targets (n, outputs), and weights (n,) of at most 1."""

    inputs: Singles
    targets: Singles
    weights: Floats


def trained(
    network: Network,
    lessons: Lessons,
    scale: float,
    decay: float,
    steps: int,
    rng: np.random.Generator,
) -> Network:
    """Return the network after some steps of SOAP, whose rate falls to zero.

    Parameters
    ----------
    scale
        The usual length of an error. The loss is linear beyond it, so wild calls do not rule.
    decay
        Of the weights, in units of the rate.
    """
    inputs, targets, weights = lessons
    chances = None if weights.min() == 1 else weights / weights.sum()
    batches = rng.choice(len(inputs), (_FIRST_BATCHES + steps, _BATCH), p=chances)
    sample = targets[batches[:_FIRST_BATCHES].ravel()]
    # The outputs are trained in units of their size, so that one rate suits all.
    sizes = np.median(np.abs(sample - np.median(sample, axis=0)), axis=0)
    sizes = np.maximum(sizes * 3, np.float32(1e-3 * scale))
    layers = [
        network.first.copy(),
        network.second.copy(),
        network.last / sizes,
        network.skip / sizes,
    ]
    network = Network(*layers)

    def gradients(rows: np.ndarray) -> list[Singles]:
        made = network.run(inputs[rows])
        errors = network.outputs(made) * sizes - targets[rows]
        errors /= np.float32(scale)
        errors /= np.sqrt(1 + np.vecdot(errors, errors))[:, np.newaxis]
        return network.gradients(made, errors * (sizes / np.float32(scale)))

    first = [gradients(rows) for rows in batches[:_FIRST_BATCHES]]
    optimisers = [Soap(list(each)) for each in zip(*first, strict=True)]
    peak = _RATE * min(_CALLS_AT_FULL_RATE / len(inputs), 1) ** _SLOWING
    for step, rows in enumerate(batches[_FIRST_BATCHES:]):
        rate = peak * min((step + 1) / 5, 1 - step / steps)
        for layer, optimiser, gradient in zip(layers, optimisers, gradients(rows), strict=True):
            layer *= 1 - rate * decay * (layer is not network.skip)
            layer -= rate * optimiser.direction(gradient)
    return replace(network, last=network.last * sizes, skip=network.skip * sizes)
