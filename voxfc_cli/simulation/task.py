"""The task of `simulate --task`: blocks of two conditions, and each person's response to them."""

import numpy as np
import pandas as pd
from scipy.special import gammainc

from voxfc_cli.arrays import Array
from voxfc_cli.settings import HRF_DELAY

EASY, HARD = "easy", "hard"
CONDITION_TERM = f"condition[T.{HARD}]"
FIRST_ONSET, BLOCK_SECONDS, REST_SECONDS = 20.0, 20.0, 10.0
FEWEST_VOLUMES, USUAL_VOLUMES = 100, 220  # three and seven blocks of each condition, at a TR of 2 s
AMPLITUDES = {EASY: 1.0, HARD: 2.0}  # of the response, in SDs of a voxel


def alternating_blocks(seconds: float, hard_first: bool) -> pd.DataFrame:
    """Return the events table of a scan of this length, in which the conditions take turns."""
    period = BLOCK_SECONDS + REST_SECONDS
    rounds = int((seconds - FIRST_ONSET) // (2 * period))
    names = [HARD, EASY] if hard_first else [EASY, HARD]
    onsets = FIRST_ONSET + period * np.arange(2 * rounds)
    return pd.DataFrame({"onset": onsets, "duration": BLOCK_SECONDS, "trial_type": names * rounds})


def is_hard(events: pd.DataFrame, times: Array) -> Array:
    """Return whether the signal at each time, in seconds, stems from a block of the hard task."""
    blocks = events[events.trial_type == HARD]
    since = times[:, None] - HRF_DELAY - blocks.onset.to_numpy()
    return np.asarray(((since >= 0) & (since < blocks.duration.to_numpy())).any(axis=1))


def draw_response(events: pd.DataFrame, times: Array, rng: np.random.Generator) -> Array:
    """Draw one person's response to the events at these times, in SDs of a voxel.

    The response to an instant is a gamma density less a later one. Its peak lies between 3 and 7 s,
    and its undershoot is up to half as large, so it is seldom the canonical one.
    """
    peak, undershoot = rng.uniform(3, 7), rng.uniform(0, 0.5)

    def to_step(onsets: pd.Series) -> Array:
        since = np.maximum(times[:, None] - onsets.to_numpy(), 0)
        return np.asarray(gammainc(peak + 1, since) - undershoot * gammainc(peak + 10, since))

    to_blocks = to_step(events.onset) - to_step(events.onset + events.duration)
    return np.asarray(to_blocks @ events.trial_type.map(AMPLITUDES).to_numpy(float))
