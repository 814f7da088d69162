"""The learned moves. Both are reversible for the mixture, however poorly it fits."""

from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.mixture.density import Mixture
from fes_mpi.mcmc.informed.short_steps import ShortSteps
from fes_mpi.mcmc.moves.accept import Proposal

_SHORT_SHARE = 0.25


class Fitted(NamedTuple):
    """A proposal, and the log of the mixture's density over the prior's at its start, (n,)."""

    proposal: Proposal
    log_ratio: Floats


def jump(z: Floats, mixture: Mixture, at: Integers, uniforms: Floats, normals: Floats) -> Fitted:
    """Draw afresh from the mixture.

    Parameters
    ----------
    z, normals : (n, size)
    at : (width,) where the mixture's coordinates lie in z; on all others it is the prior
    uniforms : (n, 2)
    """
    before, _ = mixture.weigh(z.take(at, axis=1))
    chosen = _choose(mixture.weights[np.newaxis], uniforms[:, 0])
    proposed = normals.copy()
    proposed[:, at] = mixture.means[chosen] + mixture.colour(normals.take(at, axis=1), chosen)
    return Fitted(_finished(proposed, mixture, at, before)[0], before)


def step(
    z: Floats,
    mixture: Mixture,
    at: Integers,
    uniforms: Floats,
    normals: Floats,
    size: float,
    log_likelihood: Floats,
    stuck_level: float,
) -> Fitted:
    """Make a pCN step of at most `size` about a component drawn by its responsibility.

    Most steps are short where `log_likelihood`, (n,), less the log of mixture / prior is above
    `stuck_level`. The other parameters are those of `jump`.
    """
    x = z.take(at, axis=1)
    before, responsibilities = mixture.weigh(x)
    chosen = _choose(responsibilities, uniforms[:, 0])
    steps = ShortSteps.choose(_SHORT_SHARE, log_likelihood - before - stuck_level, uniforms[:, 1])
    omega = size * steps.lengths[:, np.newaxis]
    kept = np.sqrt(1 - omega * omega)
    proposed = normals.copy()
    proposed[:, at] = mixture.colour(normals.take(at, axis=1), chosen)
    proposed *= omega
    proposed += kept * z
    proposed[:, at] += (1 - kept) * mixture.means[chosen] + kept * mixture.shear.shift(x)
    proposal, after = _finished(proposed, mixture, at, before)

    def choice(proposed_likelihood: Floats) -> Floats:
        return steps.log_ratio(proposed_likelihood - after - stuck_level)

    return Fitted(proposal._replace(late_term=choice), before)


def hastings(before: Floats, after: Floats) -> Floats:
    """The log acceptance ratio but for the likelihood, from log(mixture / prior) at both ends."""
    return before - after


def _finished(
    proposed: Floats, mixture: Mixture, at: Integers, before: Floats
) -> tuple[Proposal, Floats]:
    """Bend a proposal back from the straightened coordinates, in place, and weigh it."""
    proposed[:, at] -= mixture.shear.shift(proposed.take(at, axis=1))
    after, _ = mixture.weigh(proposed.take(at, axis=1))
    return Proposal(proposed, hastings(before, after)), after


def _choose(probabilities: Floats, uniforms: Floats) -> Integers:
    edges = probabilities.cumsum(axis=1)
    return (edges[:, :-1] <= uniforms[:, np.newaxis] * edges[:, -1:]).sum(axis=1)
