"""Time and memory as a study grows in one direction at a time."""

import shutil

from benchmarks.measure import row, voxfc
from benchmarks.presets import Preset

STAGES = ("extract", "estimate-cov", "regress")


def _stages(title, cohort, formula=None):
    """Each stage's cost. The cohort is deleted afterwards."""
    costs = {stage: voxfc("run", cohort / "config.toml", "--stage", stage) for stage in STAGES[:2]}
    costs["regress"] = (
        voxfc("regress", cohort / "run", "--formula", formula)
        if formula
        else voxfc("run", cohort / "config.toml", "--stage=regress")
    )
    row(title, " | ".join(map(str, costs.values())))
    shutil.rmtree(cohort)
    return costs


def _cubes(work, people, regions, sites, formula=None):
    """Regions of 27 voxels, from the paper's model, so that every method has an answer."""
    out = work / "cubes"
    shutil.rmtree(out, ignore_errors=True)
    sizes = f"--participants={people}", f"--regions={regions}", f"--sites={sites}"
    voxfc("simulate", *sizes, "--volumes=60", "--out", out)
    return _stages(f"{people:,} people, {regions:,} cubes", out, formula)


def memory(work):
    few, many = (_cubes(work, people, 200, 4)["regress"] for people in (100, 1000))
    row("`regress`, memory of 1,000 people over 100", f"{many.gigabytes / few.gigabytes:.2f}×")


def people(work):
    for count in (500, 5000):
        _cubes(work, count, 20, 9)


def regions(work):
    for count in (100, 1000):
        _cubes(work, 24, count, 1, "diagnosis")


def volumes_and_voxels(work):
    for volumes, mm in ((180, 3.0), (1800, 3.0), (180, 2.0)):
        preset = Preset(people=20, sites=1, volumes=volumes, regions=30, voxel_mm=mm)
        _stages(f"20 people, 30 regions, {volumes:,} volumes, {mm:g} mm", preset.write(work))
