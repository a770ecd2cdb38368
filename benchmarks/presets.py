"""Cohorts that look like real data, for the benchmarks of speed.

Each is `simulate --preset abide-like` with other local noise, and with a confounds table for each
scan, in which 10 to 20% of the volumes have a framewise displacement over `CENSOR_FD`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import write_json
from voxfc_cli.settings import CohortSettings
from voxfc_cli.simulation import cohorts
from voxfc_cli.simulation.cohorts import draw_visits
from voxfc_cli.simulation.folder import make_world, write_beside_scans, write_scans
from voxfc_cli.simulation.truth import TruthRecord

CENSOR_FD = 0.5
DISCARDED = 10
# The range of the local noise's FWHM over the sites, in mm. abide-like's own is 5.7 to 7.8.
FWHM_MM = {"abide-like": None, "unsmoothed": (5.15, 5.25), "smoothed": (9.0, 11.0)}


@dataclass(frozen=True)
class Preset:
    noise: str = "unsmoothed"
    people: int = 120
    sites: int = 2
    volumes: int = 180  # after those that `extract` discards
    atlas: str | None = "schaefer200"
    regions: int | None = None
    voxel_mm: float = 3.0

    @property
    def name(self):
        return "-".join(str(value).replace("/", "_") for value in vars(self).values())

    def _world(self, settings):
        world = make_world(settings, self.sites)
        if self.voxel_mm != cohorts.VOXEL_MM:
            zoom = self.voxel_mm / cohorts.VOXEL_MM
            nearest = [np.arange(0, size - 0.5, zoom).round() for size in world.atlas.shape]
            atlas = world.atlas[np.ix_(*(places.astype(int) for places in nearest))]
            rng = np.random.default_rng(0)
            world = cohorts.SmoothWorld(atlas, world.names, self.sites, settings.effect, rng)
            world.affine = cohorts.ABIDE_AFFINE @ np.diag([zoom] * 3 + [1])
        if widths := FWHM_MM[self.noise]:
            world.widths = np.linspace(*widths, self.sites) / np.sqrt(8 * np.log(2)) / self.voxel_mm
        return world

    def write(self, work):
        """The cohort's folder, which is made unless it is there already."""
        out = work / self.name
        if (out / "truth.json").exists():
            return out
        settings = CohortSettings(preset="abide-like", atlas=self.atlas, regions=self.regions)
        world, visits = self._world(settings), draw_visits(self.people, self.sites, settings)
        length = self.volumes + DISCARDED
        tasks = [(out, world, visits[k : k + 5], length, 0) for k in range(0, len(visits), 5)]
        list(run_tasks(write_scans, tasks, None, "simulate"))
        write_beside_scans(out, world, visits, self.sites)
        manifest, rng = pd.read_csv(out / "manifest.csv"), np.random.default_rng(0)
        manifest["confounds"] = manifest.bold.str.replace("_bold.nii.gz", "_confounds.tsv")
        for name in manifest.confounds:
            moved = pd.DataFrame({"framewise_displacement": displacements(length, rng)})
            moved.to_csv(out / name, sep="\t", index=False)
        manifest.to_csv(out / "manifest.csv", index=False)
        truth = TruthRecord(settings=settings, fingerprint=self.name, **world.truth().as_json())
        write_json(out / "truth.json", truth)
        return out


def displacements(length, rng):
    """Scattered jerks, which leave more gaps, and so more work, than bursts of the same total."""
    values = np.full(length, CENSOR_FD / 5)
    count = round(rng.uniform(0.1, 0.2) * (length - DISCARDED))
    values[DISCARDED + rng.choice(length - DISCARDED, count, replace=False)] = 2 * CENSOR_FD
    return values
