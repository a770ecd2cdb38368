"""One replicate of a study: a simulated cohort, given to the estimators that `regress` uses."""

import time
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.checks.noise import homogeneity_shifts
from voxfc_cli.connectivity.far_pairs import Stencil, attenuation
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.equations import solve
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.correlogram import contradicted, homogeneity, measure_gaps
from voxfc_cli.latent.fit import CovarianceFit, fit_covariance
from voxfc_cli.latent.heterogeneity import corrected_signal, shrink_signals
from voxfc_cli.latent.joint import JointGroup
from voxfc_cli.latent.pair_statistic import STATISTICS, pair_statistics, reduce_region
from voxfc_cli.latent.region import RegionData
from voxfc_cli.significance import t_test
from voxfc_cli.simulation.scenarios import Sample, Scenario, draw_sample

GroupBy = Literal["none", "group", "participant"]


@dataclass(frozen=True)
class Variant:
    """A method of `regress`, with the settings that a study's name for it stands for."""

    method: str
    plug_in: bool = False  # treat Step 1 as known
    signal: str = "fitted"  # which λ² to use: fitted, corrected or shrunk
    grouping: GroupBy | None = None  # by default, by group where the groups differ in noise

    @property
    def takes_a_design(self) -> bool:
        """Whether a study with visits or relatives can use it."""
        return not METHODS[self.method].reads_voxels and self.grouping != "participant"


VARIANTS = {
    **{name: Variant(name) for name in METHODS},
    "latent-plug-in": Variant("latent", plug_in=True),
    "univariate-plug-in": Variant("univariate", plug_in=True),
    "latent-corrected": Variant("latent", signal="corrected"),
    "latent-pooled": Variant("latent", grouping="none"),
    "latent-by-participant": Variant("latent", grouping="participant"),
    "latent-shrunk": Variant("latent", signal="shrunk", grouping="participant"),
}


@dataclass(frozen=True)
class ReplicateResult:
    """What one method found for one term in one replicate."""

    method: str
    term: str
    truth: float
    estimate: float
    se: float
    se_analytic: float
    half_width: float  # of the 95% interval
    p: float
    n_clipped: int
    homogeneity_warning: float  # 1 or 0 for the covariates of `voxel`, and otherwise NaN
    seconds: float  # of CPU time, Step 1 included


def groups_of(sample: Sample, grouping: GroupBy) -> Array:
    """Return the number of each scan's group for Step 1."""
    n = len(sample.design)
    by = {"none": np.zeros(n), "group": sample.group, "participant": np.arange(n)}
    return by[grouping].astype(int)


class SampleSummaries:
    """A sample's statistics for the methods that need no Step 1, and the CPU time they took."""

    def __init__(self, sample: Sample) -> None:
        started, sizes = time.process_time(), np.array([len(c) for c in sample.coordinates])
        stencil = Stencil(np.vstack(sample.coordinates), sizes, [sample.scenario.min_distance])
        centred = [series - series.mean(axis=1, keepdims=True) for series in sample.series]
        voxels = np.concatenate(centred, axis=2, dtype=np.float32).swapaxes(1, 2)
        [far] = stencil.measure(np.ascontiguousarray(voxels), np.ones(sizes.sum(), dtype=bool))
        s = attenuation(far.signal_share, np.array([0]), np.array([1]))
        first, second = (series.mean(axis=2) for series in centred)
        norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        volumes = np.full(far.c.T.shape, sample.scenario.volumes)
        self.statistics = Statistics(
            c=np.nan_to_num(far.c.T),
            s=np.nan_to_num(s.T),
            mean_z=2 * np.arctanh((first * second).sum(axis=1) / norms)[None],
            volumes=volumes,
            own_volumes=volumes,
            far_volumes=volumes * np.isfinite(far.c.T),
        )
        self.seconds = time.process_time() - started


class SampleFits:
    """Step 1's fits of both regions in each group of a sample, and the statistics made with them.

    Args:
        sample: The simulated cohort.
        groups: The number of each scan's group.
        cleaned: Whether confounds were regressed out, which the correlogram's check allows for.

    Attributes:
        statistics: The pair's statistics, each 1 × scans.
        parts: For each group: the places of its scans, both regions' data, and both fits.
        seconds: The CPU time that the fits and statistics took.
    """

    def __init__(self, sample: Sample, groups: Array, cleaned: bool = False) -> None:
        started, n = time.process_time(), len(sample.design)
        self.groups, self._cleaned = groups, cleaned
        self.statistics = Statistics(**{name: np.empty((1, n)) for name in STATISTICS})
        self.parts: list[tuple[Array, list[RegionData], list[CovarianceFit]]] = []
        for group in np.unique(self.groups):
            members = np.flatnonzero(self.groups == group)
            regions = [sample.region(k, members) for k in range(2)]
            fits = [fit_covariance(region) for region in regions]
            reduced = {k: reduce_region(fits[k].theta, regions[k]) for k in range(2)}
            timings, owners = sample.timings(len(members)), np.arange(len(members))
            found = pair_statistics(reduced, timings, owners, np.array([[0, 1]]))
            for name, row in found.given().items():
                getattr(self.statistics, name)[:, members] = row
            self.parts.append((members, regions, fits))
        self.seconds = time.process_time() - started

    def signals(self, kind: str) -> Signals:
        """Return each scan's λ² in both regions. `kind` is "fitted", "corrected" or "shrunk"."""
        values, influence, errors = np.empty((3, 2, 1, len(self.groups)))
        for members, regions, fits in self.parts:
            for k, fit in enumerate(fits):
                found = fit.theta.lambda2, fit.influence[:, 0]
                if kind == "corrected":
                    found = corrected_signal(fit, regions[k])
                values[k, 0, members], influence[k, 0, members] = found
                errors[k, 0, members] = fit.se[0]
        if kind == "shrunk":
            for k in range(2):
                values[k, 0], influence[k, 0] = shrink_signals(values[k, 0], errors[k, 0])
        return Signals(values, influence, self._misfit)

    @cached_property
    def _misfit(self) -> Array:
        """Where the correlogram contradicts a scan's fit, as 2 regions × 1 pair × scans."""
        gaps = {
            (group, k): measure_gaps(
                fit.theta, fit.influence, regions[k], np.arange(len(members)), self._cleaned
            )
            for group, (members, regions, fits) in enumerate(self.parts)
            for k, fit in enumerate(fits)
        }
        misfit = np.zeros((2, 1, len(self.groups)), dtype=bool)
        for group, k in contradicted(gaps, 2):
            misfit[k, 0, self.parts[group][0]] = True
        return misfit

    def homogeneity(self) -> Array:
        """Return the mean correlation of two voxels, as 2 regions × scans."""
        result = np.empty((2, len(self.groups)))
        for members, regions, _ in self.parts:
            result[:, members] = [homogeneity(region) for region in regions]
        return result


def estimate(variant: Variant, measured: SampleFits | SampleSummaries, plan: Plan) -> Effects:
    """Estimate the effects on the sample's one pair with a variant's method and choice of λ²."""
    method = METHODS[variant.method]
    if isinstance(measured, SampleSummaries):
        return method.estimate(measured.statistics, None, plan)
    groups = [
        JointGroup((regions[0], regions[1]), members, (fits[0].theta, fits[1].theta))
        for members, regions, fits in measured.parts
    ]
    return method.estimate(measured.statistics, measured.signals(variant.signal), plan, groups)


def matched_truth(sample: Sample, statistics: Statistics, plan: Plan) -> Array:
    """Return the true coefficients of `noise-matched`: those of s̄ρ, with the sample's own s̄.

    They solve its equation for c = sρ, which is c with no sampling error.
    """
    rho = np.tanh(sample.design @ list(sample.truth.values()) / 2)
    exact = replace(statistics, c=statistics.s * rho)
    solution = solve(METHODS["noise-matched"].problem(exact, None, plan), plan.basis)
    return np.round(plan.basis_contrasts @ solution.beta[0], 9)


def run_replicate(
    scenario: Scenario, methods: list[str], resamples: int, plug_in: bool, seed: int
) -> list[ReplicateResult]:
    """Draw one sample and analyse it with each method.

    Args:
        scenario: What to draw.
        methods: Names from `VARIANTS`. Those with the same groups share their Step 1 fits.
        resamples: The number of bootstrap resamples.
        plug_in: Whether every method treats Step 1 as known.
        seed: The seed of the sample and of the resamples.

    Returns:
        A result for each method and term.
    """
    sample = draw_sample(scenario, np.random.default_rng([seed, 0]))
    n, size = sample.design.shape
    step_one = cache(lambda grouping: SampleFits(sample, groups_of(sample, grouping)))
    summaries = cache(lambda: SampleSummaries(sample))
    rows = []
    for name in methods:
        variant = VARIANTS[name]
        grouping = variant.grouping or ("none" if scenario.noise_ratio == 1 else "group")
        measured = summaries() if METHODS[variant.method].source == "scans" else step_one(grouping)
        own_fits, started = grouping == "participant", time.process_time()
        plan = Plan(
            design=sample.design,
            included=np.ones(n, dtype=bool),
            contrasts=np.eye(size),
            groups=groups_of(sample, "none" if own_fits else grouping),
            resamples=resamples,
            seed=seed,
            refit=True,
            plug_in=plug_in or variant.plug_in,
            own_fits=own_fits,
        )
        plan = sample.schedule.declared(plan) if sample.schedule else plan
        effects = estimate(variant, measured, plan)
        seconds = measured.seconds + time.process_time() - started
        p, half_width = t_test(effects.estimate[0], effects.se[0], effects.df[0])
        truth, warned = np.array(list(sample.truth.values())), np.full(size, np.nan)
        if name == "noise-matched":
            truth = matched_truth(sample, measured.statistics, plan)
        if name == "voxel" and isinstance(measured, SampleFits):
            warned[1:] = homogeneity_shifts(measured.homogeneity(), plan)[:, 1:].any(axis=0)
        rows += [
            ReplicateResult(
                method=name,
                term=term,
                truth=truth[k],
                estimate=effects.estimate[0, k],
                se=effects.se[0, k],
                se_analytic=effects.se_analytic[0, k],
                half_width=half_width[k],
                p=p[k],
                n_clipped=effects.n_clipped[0],
                homogeneity_warning=warned[k],
                seconds=seconds,
            )
            for k, term in enumerate(sample.truth)
        ]
    return rows
