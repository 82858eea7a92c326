"""The random field: a patch's prior, given the latents of its six neighbours."""

import numpy as np
from scipy.linalg import lapack

from bids_fil.image.grid import Array, Floats


def conditional_prior(
    scatter: Array, rank: int, count: float, dof: float | None, scale: float
) -> tuple[Floats, Array]:
    """Return the matrix that takes neighbours' latents to the prior mean, and the prior precision.

    ``scatter`` sums E[xx'] over ``count`` subjects, where x is the patch's ``rank`` latents followed by
    its neighbours'. Their joint precision has a Wishart prior that expects a variance of ``scale``;
    without ``dof`` it is the weakest proper one.
    """
    dof = len(scatter) - 0.9 if dof is None else dof
    joint = scatter + np.eye(len(scatter)) * (dof * scale)
    own, cross = joint[:rank, :rank], joint[rank:, :rank]
    coupling = lapack.dposv(joint[rank:, rank:], cross)[1] if len(cross) else cross
    return coupling.astype(np.float32), (count + dof) * np.linalg.inv(own - cross.T @ coupling)
