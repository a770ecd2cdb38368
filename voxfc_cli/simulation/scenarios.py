"""The paper's simulation scenarios, and others with a noisier group or smooth noise."""

from dataclasses import dataclass, replace

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, suggestion
from voxfc_cli.latent.region import Centering, RegionData
from voxfc_cli.latent.temporal import Timing
from voxfc_cli.simulation.designs import DESIGN_TERMS, Schedule, StudyDesign, draw_schedule
from voxfc_cli.simulation.draw import Lattice, correlated_pair, deviated, draw_region

# (λ², σ², τ², ψ, φ) of the two regions
THETAS = np.array([[0.4, 0.3, 0.3, 1.0, 0.3], [0.4, 0.3, 0.3, 5.0, 0.3]])
TERMS = ("Intercept", "group", "age", "sex", *DESIGN_TERMS)
STANDARDISED = "-standardised"
# The methods that the scenarios are given to by default
UNIVARIATE = ("univariate", "univariate-plug-in")
ON_REAL_SCANS = ("latent", "noise-matched", "disattenuated", "voxel", "roi-mean")
USUAL = ("latent", "latent-plug-in", *ON_REAL_SCANS[1:], *UNIVARIATE)
VARIED = ("latent", "latent-plug-in", "latent-corrected", "disattenuated")  # for α > 0


@dataclass(frozen=True)
class Scenario:
    """How the samples of a study are drawn. The defaults are the paper's baseline."""

    participants: int = 1000
    volumes: int = 100
    voxels: int = 10  # in each of the two regions
    beta: tuple[float, ...] = (0.5, 0.5)  # the true coefficients, in the order of `TERMS`
    heterogeneity: float = 0.0  # α: the variance of each person's Gamma factors
    noise_ratio: float = 1.0  # τ² (on a lattice, all the noise) of group 1 over that of group 0
    centering: Centering = "none"  # "voxel" treats the series as `extract` does
    methods: tuple[str, ...] = USUAL
    min_distance: float = 0.5  # half the side of the paper's regions, which are unit cubes
    lattice: Lattice | None = None  # in place of the paper's regions and covariances
    design: StudyDesign | None = None  # in place of unrelated people who are scanned once


SCENARIOS = {
    "baseline": Scenario(methods=(*USUAL, "full-mle")),
    "n500": Scenario(participants=500),
    "n300": Scenario(participants=300),
    "long": Scenario(volumes=200),
    "more-voxels": Scenario(voxels=30),
    **{f"heterogeneous-{a}": Scenario(heterogeneity=a, methods=VARIED) for a in (0.05, 0.1, 0.2)},
    "realistic": Scenario(participants=500, volumes=50, voxels=25, beta=(0.5, 0.5, 0.5, 0.5)),
    "noisier-group": Scenario(
        participants=300,
        beta=(0.5, 0.0),
        noise_ratio=3.0,
        centering="voxel",
        methods=("latent", "latent-pooled", *ON_REAL_SCANS[1:], "univariate", "full-mle"),
    ),
    "smooth-noise": Scenario(
        participants=100,
        voxels=64,
        noise_ratio=1.5,
        centering="voxel",
        methods=ON_REAL_SCANS,
        min_distance=6.0,
        lattice=Lattice(),
    ),
}
ALL = [*SCENARIOS, *(name + STANDARDISED for name in SCENARIOS if name.startswith(("base", "het")))]


def find_scenario(name: str) -> Scenario:
    """Return the named scenario. The suffix -standardised treats the data as `extract` does."""
    plain = name.removesuffix(STANDARDISED)
    if plain not in SCENARIOS:
        raise VoxfcError(f"There is no scenario '{name}'. {suggestion(name, [*ALL, 'all'])}")
    return SCENARIOS[plain] if plain == name else replace(SCENARIOS[plain], centering="voxel")


@dataclass(frozen=True)
class Sample:
    """One simulated cohort of a study.

    Attributes:
        scenario: What it was drawn from.
        design: The design matrix, as scans × terms.
        truth: Each term's true coefficient on the logit scale, in the order of the design.
        coordinates: For each of the two regions, voxels × 3.
        series: For each of the two regions, scans × volumes × voxels.
        schedule: Who each scan belongs to, if the scenario has visits or relatives.
    """

    scenario: Scenario
    design: Array
    truth: dict[str, float]
    coordinates: list[Array]
    series: list[Array]
    schedule: Schedule | None = None

    @property
    def group(self) -> Array:
        """Each scan's group for Step 1, which cannot put one person in two groups."""
        if self.schedule is None:
            return self.design[:, 1]
        return np.asarray(self.schedule.table.get("group", np.zeros(len(self.design))))

    def timings(self, count: int) -> list[Timing]:
        """Return the timing of `count` scans, which all keep every volume."""
        return [Timing.of(range(self.scenario.volumes), self.scenario.centering == "voxel")] * count

    def region(self, k: int, members: Array) -> RegionData:
        """Return the data that Step 1 fits for region `k` (0 or 1) in the scans at `members`."""
        series = [self.series[k][member] for member in members]
        timings = self.timings(len(members))
        return RegionData.build(self.coordinates[k], series, timings, self.scenario.centering)


def draw_sample(scenario: Scenario, rng: np.random.Generator) -> Sample:
    """Draw a design matrix X, and scans whose regional signals have correlation tanh(Xβ/2)."""
    n, beta, schedule = scenario.participants, scenario.beta, None
    if scenario.design:
        schedule = draw_schedule(scenario.design.name, n, rng)
        design, (first, *others, last) = schedule.design, schedule.terms
        truth = {first: beta[0], **dict.fromkeys(others, 0.0), last: beta[1]}
        # People who miss visits differ from the rest, which misleads a comparison across people.
        logit = design @ list(truth.values()) + schedule.absence() / 2
        rho = deviated(np.tanh(logit / 2), scenario.design.deviations(schedule, rng))
        noisier = schedule.table["group" if "group" in schedule.table else "drug"].to_numpy() == 1
    else:
        design, truth = np.ones((n, len(beta))), dict(zip(TERMS, beta, strict=False))
        while np.linalg.matrix_rank(design) < len(beta):
            columns = [np.ones(n), rng.integers(2, size=n), rng.random(n), rng.integers(2, size=n)]
            design = np.column_stack(columns[: len(beta)])
        rho, noisier = np.tanh(design @ beta / 2), design[:, 1] == 1
    coordinates, series = _draw_scans(scenario, rho, noisier, rng)
    return Sample(scenario, design, truth, coordinates, series, schedule)


def _draw_scans(
    scenario: Scenario, rho: Array, noisier: Array, rng: np.random.Generator
) -> tuple[list[Array], list[Array]]:
    """Draw both regions' coordinates and series, given each scan's ρ and whether it is noisier.

    Voxel locations are drawn once for the sample, since Step 1 needs the scans to share them.
    """
    n, signals = len(rho), correlated_pair(rho, scenario.volumes, rng)
    if scenario.lattice:
        noise = np.where(noisier, scenario.noise_ratio, 1)
        return scenario.lattice.draw(signals, scenario.voxels, noise, rng)
    thetas = THETAS[:, None, :]
    if scenario.heterogeneity or scenario.noise_ratio != 1:
        thetas = thetas.repeat(n, axis=1)
        thetas[:, noisier, 2] *= scenario.noise_ratio
    if alpha := scenario.heterogeneity:
        thetas[:, :, 1:4] *= rng.gamma(1 / alpha, alpha, (2, n, 3))
        thetas[:, :, 4] = np.minimum(thetas[:, :, 4] * rng.gamma(1 / alpha, alpha, n), 0.99)
    coordinates = [rng.random((scenario.voxels, 3)) + offset for offset in (0, 2)]
    series = [draw_region(*parts, rng) for parts in zip(signals, coordinates, thetas, strict=True)]
    return coordinates, series
