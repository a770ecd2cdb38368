"""Step 1's time and memory as a study grows in one direction at a time."""

import shutil

from benchmarks.measure import row, voxfc
from benchmarks.presets import Preset


def _estimate_cov(title, cohort):
    """The cohort is deleted afterwards."""
    voxfc("run", cohort / "config.toml", "--stage=extract")
    row(title, voxfc("run", cohort / "config.toml", "--stage=estimate-cov"))
    shutil.rmtree(cohort)


def growth(work):
    # Regions of 27 voxels, from the paper's model
    for people, regions, sites in ((500, 20, 9), (5000, 20, 9), (1000, 200, 4), (24, 1000, 1)):
        sizes = f"--participants={people}", f"--regions={regions}", f"--sites={sites}"
        voxfc("simulate", *sizes, "--volumes=60", "--out", work / "cubes")
        _estimate_cov(f"{people:,} people, {regions:,} cubes", work / "cubes")
    for volumes, mm in ((180, 3.0), (1800, 3.0), (180, 2.0)):
        preset = Preset(people=20, sites=1, volumes=volumes, regions=30, voxel_mm=mm)
        _estimate_cov(f"20 people, 30 regions, {volumes:,} volumes, {mm:g} mm", preset.write(work))
