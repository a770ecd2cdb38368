"""The cohorts of `simulate`: who is scanned when, and the worlds that their scans are drawn from.

A world has an `atlas` of labels, its `affine`, the regions' `names`, and a `mask` of the voxels
that have data. Its `draw` gives one scan, and its `truth` what an analysis should find.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from voxfc_cli.arrays import Array
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.settings import CohortSettings
from voxfc_cli.simulation.draw import VOXEL_MM, autoregress, deviated, draw_region
from voxfc_cli.simulation.task import CONDITION_TERM
from voxfc_cli.simulation.truth import TrueEffect, Truth

TYPICAL_FD_MM = (0.12, 0.2)  # in controls and in autism
FD_SPREAD = 0.4  # the SD of the logarithm of mean framewise displacement
ABIDE_SHAPE = (61, 73, 61)
ABIDE_AFFINE = np.array([[-3.0, 0, 0, 90], [0, 3, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]])
NETWORKS = ("Visual", "Motor", "Attention", "Salience", "Limbic", "Control", "Default")
DIAGNOSIS_TERM = "diagnosis[T.autism]"
GROWTH_TERM = f"{DIAGNOSIS_TERM}:years"
YEARLY_GROWTH = 0.5  # of the effect of diagnosis, as a share of that at the first visit
SPREAD = 0.3  # the SD of the logit of a scan's ρ, in cohorts with visits or relatives


@dataclass(frozen=True)
class Visit:
    """One scan of one person.

    Attributes:
        number: The person's number, from 1.
        site: The site's number, from 0.
        autism: Whether the person has the diagnosis.
        age: The person's age in years at their first visit.
        male: Whether the person is male.
        family: The family's number from 1, or 0 in a cohort without families.
        shared: The seeds of what the scan has in common with the person's and the family's others.
        order: The visit's number from 1, or 0 in a cohort that is scanned once.
        years: The time since the first visit.
        mean_fd: The mean framewise displacement in mm, or 0 in a cohort without motion.
        has_task: Whether the person does a task in blocks.
    """

    number: int
    site: int
    autism: bool
    age: float
    male: bool
    family: int = 0
    shared: tuple[tuple[int, ...], ...] = ()
    order: int = 0
    years: float = 0.0
    mean_fd: float = 0.0
    has_task: bool = False

    def traits(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw standard normal values that come equally from the scan, person and family."""
        streams = [rng, *map(np.random.default_rng, self.shared)]
        return np.asarray(sum(s.standard_normal(shape) for s in streams) / np.sqrt(len(streams)))

    def row(self) -> dict[str, object]:
        """Return the scan's row of the manifest."""
        row: dict[str, object] = {
            "participant_id": f"sub-{self.number:04d}",
            "site": f"site{self.site + 1}",
            "bold": self.path,
            "diagnosis": "autism" if self.autism else "control",
            "age": self.age,
            "sex": "male" if self.male else "female",
        }
        if self.has_task:
            row["events"] = self.events_path
        if self.family:
            row["family_id"] = f"family-{self.family:04d}"
        if self.mean_fd:
            row["mean_fd"] = self.mean_fd
        if self.order:
            row.update(run=self.order, visit=f"visit{self.order}", years=self.years)
        return row

    @property
    def exposure(self) -> float:
        """The factor on the effect of diagnosis: 0 in controls, and growing from 1 in autism."""
        return self.autism * (1 + YEARLY_GROWTH * self.years)

    @property
    def path(self) -> str:
        """The scan's file, relative to the cohort's folder."""
        session = f"_ses-{self.order}" if self.order else ""
        return f"scans/sub-{self.number:04d}{session}_bold.nii.gz"

    @property
    def events_path(self) -> str:
        """The file of the task's events, relative to the cohort's folder."""
        return self.path.replace("_bold.nii.gz", "_events.tsv")


def draw_visits(count: int, sites: int, settings: CohortSettings) -> list[Visit]:
    """Draw the scans of `count` people at `sites` sites, with any visits, relatives and motion."""
    visits = [replace(visit, has_task=settings.task) for visit in _enrol(count, sites, settings)]
    if not settings.motion:
        return visits
    factors = np.random.default_rng([settings.seed, 0, 4]).lognormal(0, FD_SPREAD, len(visits))
    return [
        replace(visit, mean_fd=round(float(TYPICAL_FD_MM[visit.autism] * factor), 3))
        for visit, factor in zip(visits, factors, strict=True)
    ]


def _enrol(count: int, sites: int, settings: CohortSettings) -> list[Visit]:
    """Draw the people and their visits, without motion.

    Sites are filled in turn, each balanced over diagnosis. Relatives share site and diagnosis.
    """
    rng, seed = np.random.default_rng([settings.seed, 0, 0]), settings.seed
    ages, male = rng.uniform(8, 40, count).round(1), rng.random(count) < 0.6
    people = []
    for k in range(count):
        unit = k // (settings.family_size or 1)
        person = Visit(k + 1, unit % sites, bool(unit // sites % 2), float(ages[k]), bool(male[k]))
        if settings.family_size:
            person = replace(person, family=unit + 1, shared=((seed, 0, 2, unit),))
        people.append(person)
    if not settings.visits:
        return people
    gaps = rng.uniform(0.8, 1.2, (count, settings.visits - 1))
    years = np.pad(gaps.cumsum(axis=1).round(2), ((0, 0), (1, 0))).tolist()
    stays = np.cumprod(rng.random(gaps.shape) >= (settings.drop_out or 0), axis=1).sum(axis=1)
    return [
        replace(person, shared=(*person.shared, (seed, 0, 3, k)), order=order, years=when)
        for k, person in enumerate(people)
        for order, when in enumerate(years[k][: 1 + stays[k]], 1)
    ]


def with_growth(truth: Truth) -> Truth:
    """Return the truth with the yearly growth of each effect of diagnosis, for repeated visits."""
    growth = [
        effect.with_(term=GROWTH_TERM, value=YEARLY_GROWTH * effect.value)
        for effect in truth.effects
        if effect.term == DIAGNOSIS_TERM
    ]
    return truth.with_(effects=truth.effects + growth)


def with_task(truth: Truth) -> Truth:
    """Return the truth with the effect of the hard condition, which equals that of diagnosis."""
    hard = [e.with_(term=CONDITION_TERM) for e in truth.effects if e.term == DIAGNOSIS_TERM]
    return truth.with_(effects=truth.effects + hard)


class ModelWorld:
    """The paper's model in cubes of 27 voxels. Regions 1 and 2 are connected, 3 and 4, etc."""

    def __init__(self, regions: int, sites: int, effect: float) -> None:
        side = int(np.ceil(regions ** (1 / 3) - 1e-9))
        cubes = np.arange(1, side**3 + 1).reshape(side, side, side)
        cube = np.pad(np.ones((3, 3, 3), dtype=int), (0, 1))
        self.atlas = np.kron(np.where(cubes <= regions, cubes, 0), cube)
        self.affine, self.mask = np.diag([VOXEL_MM] * 3 + [1]), self.atlas > 0
        self.names = {k: f"Cube_{k}" for k in range(1, regions + 1)}
        self._coordinates = VOXEL_MM * np.argwhere(cube)
        self._thetas = [
            Theta(0.4 - 0.05 * (s % 3), 0.3, 0.3 + 0.05 * (s % 3), 4.0 + s % 4, 0.3 + 0.1 * (s % 3))
            for s in range(sites)
        ]
        kinds = ((0.5, effect, 0.0), (1.0, -effect, -0.02))  # intercept, diagnosis and age
        self._betas = {(a, a + 1): kinds[a // 2 % 2] for a in range(1, regions, 2)}

    def draw(self, visit: Visit, is_hard: Array, rng: np.random.Generator) -> Array:
        """Draw one scan, as volumes × the voxels of `mask` in row-major order.

        `is_hard` says for each volume whether it is of a task's hard condition.
        """
        volumes = len(is_hard)
        signals = rng.standard_normal((len(self.names), volumes))
        shape = (len(self._betas),)
        deviations = SPREAD * visit.traits(shape, rng) if visit.shared else np.zeros(shape)
        for ((a, b), beta), deviation in zip(self._betas.items(), deviations, strict=True):
            logit = np.dot(beta, (1, visit.exposure, visit.age))
            easy, hard = (deviated(np.tanh(x / 2), deviation) for x in (logit, logit + beta[1]))
            rho = np.where(is_hard, hard, easy)
            signals[b - 1] = rho * signals[a - 1] + np.sqrt(1 - rho**2) * signals[b - 1]
        regions = draw_region(signals, self._coordinates, np.array(self._thetas[visit.site]), rng)
        values = np.empty((volumes, self.mask.sum()))
        values[:, np.argsort(self.atlas[self.mask], kind="stable")] = np.hstack(list(regions))
        # As in a real scan, each voxel has its own large mean.
        return 10 * values + rng.normal(1000, 200, values.shape[1])

    def truth(self) -> Truth:
        """Return the connected pairs' coefficients, which `latent` estimates, and each site's θ."""
        effects = [
            TrueEffect(roi_a=a, roi_b=b, term=term, value=value)
            for (a, b), beta in self._betas.items()
            for term, value in zip(("Intercept", DIAGNOSIS_TERM, "age"), beta, strict=True)
        ]
        return Truth(
            method="latent", effects=effects, covariance=[t._asdict() for t in self._thetas]
        )


def made_up_atlas(regions: int) -> tuple[Array, dict[int, str]]:
    """Cut a cortex-sized shell on ABIDE's grid into parcels.

    There are 200 parcels of about 190 voxels, or `regions` smaller ones if that is more.

    Returns:
        The label of each voxel of the grid, and the parcels' names by their labels.
    """
    places = np.indices(ABIDE_SHAPE).reshape(3, -1).T @ ABIDE_AFFINE[:3, :3] + ABIDE_AFFINE[:3, 3]
    offsets = (places - (0, -18, 12)) / (68, 85, 62)
    radius = np.linalg.norm(offsets, axis=1)
    shell = (radius > 0.67) & (radius < 1)
    count = max(regions, 200)
    height, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    ring = np.sqrt(1 - height**2)  # the centres spiral evenly over a sphere, by the golden angle
    centres = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    atlas = np.zeros(len(places), dtype=int)
    atlas[shell] = KDTree(centres).query(offsets[shell])[1] + 1
    names = {
        k + 1: f"{'LH' if centres[k, 0] < 0 else 'RH'}_{NETWORKS[k % 7]}_{k + 1}"
        for k in range(count)
    }
    return atlas.reshape(ABIDE_SHAPE), names


class SmoothWorld:
    """Scans like ABIDE's, with smooth noise, networks and planted edges.

    The noise is smoother than the exponential kernel, and the regional signal has the same AR(1).
    Both put Step 1 on its boundary, as real scans do. Regional signals load on networks, with
    loadings that vary by person and site. On a planted edge, diagnosis correlates the parts that
    the two regions do not share with any other, so no other edge and no variance changes.
    """

    SIGNAL_SHARE = 0.35  # the regional signal's share of a voxel's variance
    OWN_SHARE = 0.6  # the share of a regional signal's variance that no network explains

    def __init__(
        self,
        atlas: Array,
        names: dict[int, str],
        sites: int,
        effect: float,
        rng: np.random.Generator,
    ) -> None:
        self.atlas, self.affine, self.names = atlas, ABIDE_AFFINE, names
        self.mask = ndimage.binary_dilation(atlas > 0)
        self._box = ndimage.find_objects(self.mask.astype(int))[0]
        labels = np.array(sorted(names))
        self._region = np.where(atlas > 0, np.searchsorted(labels, atlas), len(labels))[self.mask]
        own_network = np.eye(len(NETWORKS))[np.arange(len(labels)) % len(NETWORKS)]
        self._loadings = own_network + 0.15 + 0.1 * rng.standard_normal((sites, *own_network.shape))
        self.widths = rng.uniform(0.8, 1.1, sites)  # the SD of each site's smoothing, in voxels
        self._phis = rng.uniform(0.3, 0.6, sites)
        present = np.flatnonzero(np.isin(labels, atlas))
        edges = min(len(present) // 2, max(1, len(present) // 5))
        self._edges = np.sort(rng.permutation(present)[: 2 * edges].reshape(-1, 2), axis=1)
        self._effects, self._labels = effect * (-1.0) ** np.arange(edges), labels

    def _field(self, volumes: int, width: float, rng: np.random.Generator) -> Array:
        """Draw smoothed noise of unit variance, as volumes × the voxels of `mask`.

        It starts from uniform noise, which smoothing makes all but normal.
        """
        inside = self.mask[self._box]
        kernels = []
        for size in inside.shape:
            kernel = np.exp(-0.5 * (np.subtract.outer(range(size), range(size)) / width) ** 2)
            kernel[kernel < 1e-6] = 0
            kernels.append((kernel / np.linalg.norm(kernel, axis=1, keepdims=True)).astype("f4"))
        places, field = np.flatnonzero(inside), np.empty((volumes, inside.sum()), dtype="f4")
        for row in field:
            noise = rng.random(inside.shape, dtype="f4") - 0.5
            smooth = kernels[0] @ (kernels[1] @ noise @ kernels[2].T).reshape(len(noise), -1)
            smooth.take(places, out=row, mode="clip")
        return field * np.float32(np.sqrt(12))

    def draw(self, visit: Visit, is_hard: Array, rng: np.random.Generator) -> Array:
        """Draw one scan, as `ModelWorld.draw` does."""
        volumes = len(is_hard)
        loadings = self._loadings[visit.site] + 0.25 * visit.traits(self._loadings.shape[1:], rng)
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        own = rng.standard_normal((volumes, len(loadings)))
        easy, hard = (np.tanh(self._effects * (visit.exposure + more) / 2) for more in (0, 1))
        (a, b), rho = self._edges.T, np.where(is_hard[:, None], hard, easy)
        own[:, b] = rho * own[:, a] + np.sqrt(1 - rho**2) * own[:, b]
        shared = rng.standard_normal((volumes, len(NETWORKS))) @ loadings.T
        signals = np.sqrt(self.OWN_SHARE) * own + np.sqrt(1 - self.OWN_SHARE) * shared
        weight = np.sqrt(self.SIGNAL_SHARE / (1 - self.SIGNAL_SHARE))
        values = self._field(volumes, self.widths[visit.site], rng)
        values += np.pad(weight * signals, ((0, 0), (0, 1))).astype("f4").take(self._region, axis=1)
        phi = float(np.clip(self._phis[visit.site] + 0.05 * rng.standard_normal(), 0, 0.9))
        return autoregress(values, phi) * np.float32(20)

    def truth(self) -> Truth:
        """Return the planted edges. Only their signs count, since no method has this estimand."""
        edges = zip(self._labels[self._edges].tolist(), self._effects.tolist(), strict=True)
        effects = [
            TrueEffect(roi_a=a, roi_b=b, term=DIAGNOSIS_TERM, value=v) for (a, b), v in edges
        ]
        return Truth(method=None, effects=effects)


World = ModelWorld | SmoothWorld
