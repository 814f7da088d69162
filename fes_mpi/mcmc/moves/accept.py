"""What a move returns, and the one accept step that all moves share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Flags, Floats


class Proposal(NamedTuple):
    """Proposed coordinates (n, size), and the log acceptance ratio (n,) but for the likelihood.

    `late_term` gives any part of that ratio which needs the proposed log-likelihoods.
    """

    z: Floats
    log_ratio: Floats | float
    late_term: Callable[[Floats], Floats] | None = None


def accept(
    proposal: Proposal, proposed: Floats, current: Floats, beta: float, uniforms: Floats
) -> Flags:
    """Metropolis-Hastings for prior x likelihood^beta, from the two log-likelihoods (n,).

    `beta` is positive, so a proposal with no finite log-likelihood is never accepted.
    """
    return np.log1p(-uniforms) < log_ratio_of(proposal, proposed, current, beta)


def log_ratio_of(proposal: Proposal, proposed: Floats, current: Floats, beta: float) -> Floats:
    """Return the whole log acceptance ratio, (n,)."""
    log_ratio = beta * (proposed - current) + proposal.log_ratio
    if proposal.late_term:
        log_ratio += proposal.late_term(proposed)
    return log_ratio


def with_block(z: Floats, block: np.ndarray, old: Floats, new: Floats) -> Proposal:
    """Propose `new` (n, d) in place of `old` on the block, with the prior's density ratio."""
    proposed = z.copy()
    proposed[:, block] = new
    return Proposal(proposed, 0.5 * np.vecdot(old - new, old + new))
