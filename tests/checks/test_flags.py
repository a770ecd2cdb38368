"""The flags of quality, on arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.helpers import has
from voxfc_cli.checks.quality import ScanQuality, compare_with_sites, quality_warning
from voxfc_cli.connectivity import faults
from voxfc_cli.connectivity.summary import ScanSummary


def slow_series(rng, volumes=150, regions=8, phi=0.6):
    """Region means of unit variance that share half of it, and change slowly."""
    noise = lfilter(
        [np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=(volumes + 50, regions + 1)), 0
    )
    return (noise[50:, 1:] + noise[50:, :1]) / np.sqrt(2)


def measured(series, site="a", first=0):
    count, row = series.shape[1], ScanQuality("someone", "", site, minutes=len(series) / 30)
    summary = ScanSummary(np.arange(count), series, np.ones(count), np.ones(count), 0, 0, {})
    row.measure(summary, np.ones(count, bool), range(first, first + len(series)))
    return row


def blank_in(values, parts=1, inside=None):
    found, inside = faults.BlankVolumes(len(values)), inside or [True] * values.shape[1]
    for own in np.array_split(np.arange(values.shape[1]), parts):
        found.see(values[:, own], np.array(inside)[own])
    return np.flatnonzero(found.found()).tolist()


@given(
    st.sets(st.integers(0, 19), max_size=18), st.sampled_from([0, np.nan, 512]), st.integers(1, 5)
)
def test_blank_volumes_are_found_however_the_voxels_are_read(volumes, filling, parts):
    values = np.random.default_rng(0).normal(500, 5, (20, 60))
    values[list(volumes)] = filling
    assert blank_in(values, parts) == sorted(volumes)


def test_only_what_is_certain_counts_as_blank():
    values = np.random.default_rng(0).normal(500, 5, (20, 60))
    values[3, :59] = 0
    assert blank_in(values, parts=3) == []
    assert blank_in(values, inside=[True] * 59 + [False]) == [3]
    values[7] = 500
    assert blank_in(values[:, -4:]) == []  # four whole numbers may be equal by chance
    assert blank_in(np.tile(values[:, :1], 60)) == []  # a region's mean in each of its voxels


@given(st.integers(0, 999), st.integers(20, 130), st.floats(1e-3, 1e3), st.sampled_from([-1, 1]))
def test_a_step_is_found_at_its_volume_in_any_unit(seed, place, unit, sign):
    series = slow_series(np.random.default_rng(seed))
    series[place:] += 6 * sign
    found = measured(unit * series + 7, first=10).flags
    assert found["step"] == f"a step in level at volume {place + 10}"


def test_three_joined_runs_leave_two_steps():
    series = slow_series(np.random.default_rng(0), 300)
    series[100:200] += 5
    assert faults.steps_in_level(series) == [100, 200]


def test_volumes_that_are_far_off_or_repeated_are_named():
    series = slow_series(np.random.default_rng(0))
    series[[40, 41, 90]] += 12
    series[:30] = series[0]
    assert measured(series).flags == {
        "repeated": "29 volumes that copy the one before (1–29)",
        "far_off": "3 volumes far off the rest (40–41, 90)",
    }


@pytest.mark.parametrize(("regions", "phi", "drift"), [(2, 0.3, 0), (24, 0.9, 0), (8, 0.5, 6)])
def test_clean_scans_are_seldom_flagged(regions, phi, drift):
    rng, trend = np.random.default_rng(0), drift * np.linspace(0, 1, 100)[:, None]
    rows = [measured(slow_series(rng, 100, regions, phi) + trend, k % 10) for k in range(200)]
    compare_with_sites(rows)
    assert sum(bool(row.flags) for row in rows) <= 1


def rows_with(site, **measures):
    [(name, values)] = measures.items()
    return [
        ScanQuality(f"{site}{k}", "", site, volumes_kept=200, **{name: value})
        for k, value in enumerate(values)
    ]


def flagged(rows):
    compare_with_sites(rows)
    return {row.name: list(row.flags) for row in rows if row.flags}


def test_a_scan_is_held_against_its_own_site():
    spread = np.linspace(-0.1, 0.1, 20)
    low, high = (
        rows_with("low", mean_fc=[*(0.3 + spread), 1.5]),
        rows_with("high", mean_fc=1.5 + spread),
    )
    assert flagged(low + high) == {"low20": ["mean_fc"]}
    alone = rows_with("usual", reliability=0.8 + spread / 4) + rows_with(
        "tiny", reliability=[0.8, 0.1]
    )
    assert flagged(alone) == {"tiny1": ["reliability"]}
    assert flagged(rows_with("alike", reliability=[0.9] * 20 + [0.85])) == {}


def test_short_is_under_a_minute_or_far_under_the_site():
    rows = rows_with("long", minutes=[15, 15, 15, 15, 5, 3]) + rows_with(
        "brief", minutes=[3, 3, 2, 0.9]
    )
    assert flagged(rows) == {"long5": ["short"], "brief3": ["short"]}
    untimed = [ScanQuality(str(n), "", "", volumes_kept=n) for n in (200, 201, 202, 30)]
    assert flagged(untimed) == {"30": ["short"]}


def test_the_warning_never_advises_leaving_out_the_mended_or_nearly_everyone():
    rows = rows_with("s", minutes=[5] * 6)
    assert quality_warning(rows, ["regress"]) == []
    rows[0].flags, rows[1].flags = {"blank": "2 blank volumes"}, {"far_off": "a spike"}
    [text] = quality_warning(rows, ["regress", "my run"])
    assert has(text, "2 of 6 scans", "s0 has 2 blank", "`voxfc regress 'my run' --leave-out s1`")
    for row in rows:
        row.flags = {"step": "a step"}
    [text] = quality_warning(rows, ["regress"])
    assert has(text, "s4, s5", "its own row")
    assert "--leave-out" not in text
