from tempfile import TemporaryFile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voxfc_cli.connectivity import pair_store


@given(st.integers(0, 10_000), st.integers(1, 12), st.integers(1, 5), st.booleans())
def test_any_pairs_come_back_in_the_scans_own_order(seed, n_scans, chunk, is_on_disk):
    rng, held = np.random.default_rng(seed), range(7, 307)
    values = rng.standard_normal((n_scans, held.stop)).astype(np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pair_store, "MOST_IN_MEMORY", 0)
        patch.setattr(pair_store, "VALUES_PER_CHUNK", chunk * len(held))
        store = pair_store.PairStore(n_scans, held, "f4", TemporaryFile if is_on_disk else None)
    came, never = np.split(rng.permutation(n_scans), [rng.integers(n_scans + 1)])
    for scan in came:
        store.put(scan, values[scan, held.start :])
    values[never] = 0
    for count in (0, 3, 100):
        places = rng.choice(held, count)
        np.testing.assert_array_equal(store.read(places), values[:, places].T)
