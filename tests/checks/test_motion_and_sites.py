"""The numbers behind the checks of motion and sites, against independent fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from tests.samples import plan_of, seeds
from voxfc_cli.checks.motion import motion_correlations, motion_shifts
from voxfc_cli.checks.sites import fit_subsets, inconsistency
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.effects import Status
from voxfc_cli.glm.methods import METHODS

ROI_MEAN = METHODS["roi-mean"]


@given(seeds)
def test_qcfc_is_the_partial_correlation_over_those_who_have_the_pair(seed):
    rng = np.random.default_rng(seed)
    design, motion = np.column_stack([np.ones(30), rng.random((30, 2))]), rng.lognormal(size=30)
    z, present = rng.standard_normal((3, 30)) + 0.3 * motion, rng.random((3, 30)) < 0.85
    present[2, 5:] = False
    statistics = Statistics(mean_z=z * present, volumes=present * 1.0)
    found = motion_correlations(ROI_MEAN, statistics, None, motion, plan_of(design))
    for edge, own in enumerate(present[:2]):
        rests = (sm.OLS(values[own], design[own]).fit().resid for values in (z[edge], motion))
        assert found[edge] == pytest.approx(stats.pearsonr(*rests)[0])
    assert np.isnan(found[2])


def test_qcfc_of_disattenuated_sees_motion_in_the_signal_and_not_in_the_noise():
    rng, n = np.random.default_rng(0), 4000
    motion, ones = rng.random(n), np.ones((2, n))
    s = np.array([0.95 - 0.5 * motion, np.full(n, 0.8)])
    rho = np.array([np.full(n, 0.5), 0.35 + 0.3 * motion])
    c = s * rho + rng.normal(0, 0.1, (2, n))
    statistics = Statistics(
        c=c, s=s, mean_z=2 * np.arctanh(c), volumes=ones, far_volumes=ones, own_volumes=ones
    )
    found, plain = (
        motion_correlations(METHODS[name], statistics, None, motion, plan_of(ones[:1].T))
        for name in ("disattenuated", "roi-mean")
    )
    assert abs(found[0]) < 0.05
    assert plain[0] < -0.5
    assert found[1] == pytest.approx(np.corrcoef(c[1], motion)[0, 1])


def test_the_shift_in_motion_is_in_its_own_units_and_tested_by_ranks():
    rng, group = np.random.default_rng(0), np.arange(200) % 2
    motion = np.round(rng.lognormal(0.35 * group - 2, 1), 2)
    design = np.column_stack([np.ones(200), group])
    estimate, _, p = motion_shifts(motion, plan_of(design, resamples=50_000))
    assert estimate[1] == pytest.approx(motion[1::2].mean() - motion[::2].mean())
    expected = sm.OLS(stats.rankdata(motion), design).fit()
    assert stats.t.isf(p[1] / 2, 198) == pytest.approx(expected.tvalues[1], rel=0.02)
    assert np.isnan(motion_shifts(motion, plan_of(np.eye(2)[group]))[2]).all()


@pytest.mark.parametrize("is_clustered", [False, True])
def test_a_site_gives_what_its_people_give_alone_or_says_why_not(is_clustered):
    rng, sites = np.random.default_rng(0), np.repeat([0, 1, 2, 3], [40, 30, 20, 2])
    group = np.where(sites == 2, 0, np.arange(92) // 2 % 2)
    design = np.column_stack([np.eye(4)[sites], rng.random(92), group])
    clusters = Clusters(np.arange(92) // 2) if is_clustered else None
    plan = plan_of(
        design, contrasts=np.eye(6)[5:], groups=sites, resamples=20_000, clusters=clusters
    )
    z, subsets = rng.standard_normal((2, 92)), np.vstack([np.eye(4)[sites].T > 0, sites != 0])
    found = fit_subsets(
        ROI_MEAN, Statistics(mean_z=z, volumes=np.ones_like(z)), None, subsets, plan
    )
    assert found.n.tolist() == [40, 30, 20, 2, 52] * 2
    assert found.status[2:4, 0].tolist() == [Status.TERM_UNSEEN, Status.TOO_FEW]
    for k in (0, 1, 4):
        own = subsets[k]
        x, kept = (
            design[own][:, design[own].any(axis=0)],
            np.unique(sites[own], return_inverse=True)[1],
        )
        assert found.estimate[5 + k, 0] == pytest.approx(sm.OLS(z[1, own], x).fit().params[-1])
        clusters = Clusters(np.arange(len(x)) // 2) if is_clustered else None
        alone = plan_of(x, groups=kept, resamples=20_000, clusters=clusters)
        statistics = Statistics(mean_z=z[1:, own], volumes=np.ones((1, len(x))))
        expected = ROI_MEAN.estimate(statistics, None, alone)
        assert found.se[5 + k, 0] == pytest.approx(expected.se[0, -1], rel=0.03)
        assert found.df[5 + k, 0] == pytest.approx(expected.df[0, -1], rel=0.05)


@given(seeds)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_i2_is_statsmodels(seed):
    rng = np.random.default_rng(seed)
    estimate, se = rng.standard_normal(6), rng.uniform(0.3, 1.5, 6)
    found = inconsistency(np.append(estimate, np.nan), np.append(se, np.nan))
    assert found == pytest.approx(max(combine_effects(estimate, se**2).i2, 0))
    assert np.isnan(inconsistency(estimate[:1], se[:1]))
