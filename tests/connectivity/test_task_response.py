"""The model of the mean response to a task, against nilearn's design and against convolution."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voxfc_cli.connectivity.task_response import RESPONSE_SECONDS, response_basis
from voxfc_cli.simulation.task import EASY, HARD, draw_response


def left_by(basis, values):
    centred = values - values.mean(axis=0)
    return centred - basis @ (basis.T @ centred)


@pytest.mark.filterwarnings("ignore:Matrix is singular")
@pytest.mark.parametrize("duration", [10, 40])
def test_equal_blocks_give_the_same_model_as_nilearn(duration):
    from nilearn.glm.first_level import make_first_level_design_matrix

    onsets, names = 20.0 + (duration + 8) * np.arange(8), np.array(list("abbaabab"))
    volumes, lags = np.arange(220), int(duration + RESPONSE_SECONDS) // 2
    events = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": names})
    design = make_first_level_design_matrix(
        2.0 * volumes, events, "fir", drift_model=None, fir_delays=range(lags)
    ).to_numpy()
    blocks = [np.column_stack([onsets, onsets + duration])[names == name] for name in "ab"]
    values = np.random.default_rng(0).standard_normal((220, 3))
    expected = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    assert np.allclose(left_by(response_basis(blocks, volumes, 2.0), values), expected)


@given(st.integers(0, 10_000), st.sampled_from([0.8, 2.0]), st.integers(-10, 10))
def test_any_linear_response_to_unequal_blocks_is_removed(seed, tr, first):
    rng = np.random.default_rng(seed)
    lengths, gaps = rng.integers(4, 40, 8), rng.integers(0, 10, 8)
    onsets = first + np.cumsum(lengths + gaps) - lengths - gaps
    kept = np.flatnonzero(rng.random(onsets[-1] + 30) > 0.1)
    response, blocks = np.zeros(len(kept)), []
    for own in (slice(0, None, 2), slice(1, None, 2)):
        is_on = np.zeros(1000)
        for onset, length in zip(onsets[own], lengths[own], strict=True):
            is_on[10 + onset : 10 + onset + length] = 1
        response += np.convolve(is_on, rng.standard_normal(int(RESPONSE_SECONDS / tr)))[10 + kept]
        blocks.append(tr * np.column_stack([onsets, onsets + lengths])[own])
    assert left_by(response_basis(blocks, kept, tr), response).std() < 1e-8


def test_onsets_between_volumes_leave_little_response_and_milliseconds_cost_nothing():
    rng, volumes = np.random.default_rng(0), np.arange(220)

    def basis_and_response(jitter):
        onsets = 20 + 30 * np.arange(14) + rng.uniform(-jitter, jitter, 14)
        events = pd.DataFrame({"onset": onsets, "duration": 20, "trial_type": [EASY, HARD] * 7})
        blocks = [np.column_stack([onsets, onsets + 20])[k::2] for k in (0, 1)]
        return response_basis(blocks, volumes, 2.0), draw_response(events, 2.0 * volumes, rng)

    basis, response = basis_and_response(1.0)
    assert left_by(basis, response).std() < 0.03 * response.std()
    assert basis_and_response(0.002)[0].shape == basis_and_response(0)[0].shape
