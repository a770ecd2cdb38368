"""A finite impulse response (FIR) model of the mean response to a task (Cole et al. 2019).

It assumes no shape for the response: each trial type has a regressor for each volume since the
onset of its blocks. Regressors are tents in time, so an onset may fall between two volumes.
"""

from collections.abc import Iterable

import numpy as np

from voxfc_cli.arrays import Array

RESPONSE_SECONDS = 24.0  # how long the response goes on changing after a block starts or ends
# Timing that differs by milliseconds gives the model directions that hold next to no response,
# yet cost a degree of freedom each. This singular value, of regressors of height 1, parts them.
LEAST_SINGULAR_VALUE = 0.01


def _tents(volumes: Array, starts: Array, lengths: Array) -> Array:
    """Return volumes × lags: for each lag, the sum of a tent at that lag after each start.

    `starts` and `lengths` are in volumes. Each start has tents at the lags below its length.
    """
    columns = np.zeros((len(volumes), int(lengths.max())))
    for start, length in zip(starts, lengths, strict=True):
        apart = volumes[:, None] - start - np.arange(length)
        columns[:, :length] += np.maximum(1 - np.abs(apart), 0)
    return columns


def _regressors(blocks: Array, volumes: Array, tr: float) -> Array:
    """Return volumes × regressors for one trial type, many of which may be redundant.

    They follow the time since a block's onset, the time since its end, and whether it is on. For
    blocks of one length that is the usual model, with a lag for each volume of the block and of
    the response after it. For unequal blocks it still holds any linear response.
    """
    onsets, ends = blocks.T / tr
    lags = np.full(len(blocks), np.ceil(RESPONSE_SECONDS / tr - 1e-6), dtype=int)
    during = np.ceil(ends - onsets - 1e-6).astype(int)
    started, ended = (np.clip(volumes[:, None] - at + 1, 0, 1) for at in (onsets, ends))
    return np.column_stack(
        [
            _tents(volumes, onsets, np.maximum(during, lags)),
            _tents(volumes, ends, lags),
            (started - ended).sum(axis=1),
        ]
    )


def response_basis(trial_types: Iterable[Array], volumes: Array, tr: float) -> Array:
    """Return regressors that span the mean response to each trial type.

    Args:
        trial_types: For each, its events × 2: their onsets and ends in seconds since volume 0.
        volumes: The volumes in use, numbered from 0 as they were acquired.
        tr: The repetition time in seconds.

    Returns:
        Volumes × regressors, which are orthonormal and have a mean of 0.
    """
    design = np.hstack([_regressors(blocks, volumes, tr) for blocks in trial_types])
    vectors, sizes, _ = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    return np.asarray(vectors[:, sizes > LEAST_SINGULAR_VALUE])
