"""Who is in a simulated cohort, whom they are related to, and when they are scanned."""

from dataclasses import dataclass, replace

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.settings import CohortSettings

TYPICAL_FD_MM = (0.12, 0.2)  # in controls and in autism
FD_SPREAD = 0.4  # of its logarithm


@dataclass(frozen=True)
class Visit:
    """One scan of one person. `family` and `order` are 0 where a cohort has no such thing."""

    number: int
    site: int
    autism: bool
    age: float  # at the first visit
    male: bool
    family: int = 0
    shared: tuple[tuple[int, ...], ...] = ()  # seeds of what it has in common with other scans
    order: int = 0
    years: float = 0.0
    mean_fd: float = 0.0

    def traits(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Standard normal values, which come equally from the scan, the person and the family."""
        streams = [rng, *map(np.random.default_rng, self.shared)]
        return np.asarray(sum(s.standard_normal(shape) for s in streams) / np.sqrt(len(streams)))

    def row(self) -> dict[str, object]:
        """Its line of the manifest."""
        later = {"run": self.order, "visit": f"visit{self.order}", "years": self.years}
        return {
            "participant_id": f"sub-{self.number:04d}",
            "site": f"site{self.site + 1}",
            "bold": self.path,
            "diagnosis": "autism" if self.autism else "control",
            "age": self.age,
            "sex": "male" if self.male else "female",
            **({"family_id": f"family-{self.family:04d}"} if self.family else {}),
            **({"mean_fd": self.mean_fd} if self.mean_fd else {}),
            **(later if self.order else {}),
        }

    @property
    def path(self) -> str:
        session = f"_ses-{self.order}" if self.order else ""
        return f"scans/sub-{self.number:04d}{session}_bold.nii.gz"


def draw_visits(count: int, sites: int, settings: CohortSettings) -> list[Visit]:
    visits = _schedule(count, sites, settings)
    if not settings.motion:
        return visits
    factors = np.random.default_rng([settings.seed, 0, 4]).lognormal(0, FD_SPREAD, len(visits))
    return [
        replace(visit, mean_fd=round(float(TYPICAL_FD_MM[visit.autism] * factor), 3))
        for visit, factor in zip(visits, factors, strict=True)
    ]


def _schedule(count: int, sites: int, settings: CohortSettings) -> list[Visit]:
    """Sites are filled in turn, each balanced over diagnosis. Relatives share both."""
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
