"""Three sets of real voxel-level scans, as `extract` stores them, cut into stretches."""

import shutil
import zipfile
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2
from scipy.ndimage import binary_erosion

from benchmarks.calibration import DATA
from tests.helpers import read_regions
from voxfc_cli import api
from voxfc_cli.connectivity.summary import Layout, summarise
from voxfc_cli.connectivity.voxels import standardise
from voxfc_cli.inputs.atlases.geometry import Geometry
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.geometry import StoredGeometry
from voxfc_cli.run.scans import read_parcels

IN_WHEEL = "rapidtide/data/examples/src/sub-RAPIDTIDETEST"
OUTER_LAYERS = 3  # of voxels, which stand for the cortex
PARCELS = 120  # which gives them about the volume of Schaefer-200's


@dataclass(frozen=True)
class Pool:
    """Some scans on one layout. Each region's series have a mean square of 1."""

    layout: Layout
    valid: np.ndarray  # scans × voxels
    series: np.ndarray  # scans × voxels × volumes

    def in_stretches(self, count):
        """Cut each scan into equal stretches, and drop any in which a voxel stands still."""
        spare = self.series.shape[2] % count
        parts = np.concatenate(np.split(self.series[:, :, spare:], count, axis=2))
        valid = np.tile(self.valid, (count, 1))
        moving = ((np.ptp(parts, axis=2) > 0) == valid).all(axis=1)
        return replace(self, valid=valid[moving], series=parts[moving])

    def summaries(self):
        """Standardise and summarise each scan, as `extract` does."""
        layout, found = self.layout, []
        spans = np.split(np.arange(len(layout.voxels)), np.cumsum(layout.sizes)[:-1])
        for valid, values in zip(self.valid, self.series, strict=True):
            regions = [
                (label, layout.voxels[own], standardise(values[own].T, "voxel"))
                for label, span in zip(layout.labels, spans, strict=True)
                if len(own := span[valid[span]])
            ]
            found.append(summarise(regions, values.shape[1], layout))
        return found


def _extracted(manifest, atlas, folder, **settings):
    """Extract the scans, and keep in each the regions of which at least half is valid."""
    api.extract(manifest, atlas=atlas, out=folder / "run", jobs=1, **settings)
    scans = []
    for path in sorted((folder / "run" / "scans").iterdir()):
        regions, header = read_regions(path, list(range(1, 201)))
        sizes = header.atlas_voxels
        scans.append({k: one for k, one in regions.items() if 2 * len(one[0]) >= sizes[k]})
    labels, run = sorted({label for scan in scans for label in scan}), RunFolder(folder / "run")
    voxels, label_of, _ = read_parcels(run.parcels_file(header.parcels))
    geometry, kept = StoredGeometry(run, header.parcels), np.isin(label_of, labels)
    if not kept.all():  # only a volume, which has no geodesics to store, lacks some regions
        geometry = Geometry(header.grid, voxels[kept], label_of[kept], None)
    layout = geometry.layout(labels)
    valid = np.zeros((len(scans), len(layout.voxels)), dtype=bool)
    series = np.zeros((*valid.shape, len(header.volumes)), dtype=np.float32)
    for number, scan in enumerate(scans):
        for label, (voxels, values) in scan.items():
            places = layout.places(label, voxels)
            valid[number, places], series[number, places] = True, values
    return Pool(layout, valid, series)


def _manifest_of(scan):
    return pd.DataFrame({"participant_id": ["sub-01"], "bold": [str(scan)]})


def sherlock_pool(folder, data=DATA):
    """Return the 17 Sherlock scans, in the five regions of Schaefer-200 that they cover."""
    atlas = shutil.copy(next((data / "schaefer").glob("*17Networks*1mm.nii.gz")), folder)
    return _extracted(data / "sherlock" / "manifest.csv", atlas, folder)


def surface_pool(folder, data=DATA):
    """Return the one rest scan on fsaverage5, in the regions of Schaefer-200."""
    source = data / "surface"
    manifest = _manifest_of(next(source.glob("*hemi-L*.func.gii")))
    meshes = sorted(source.glob("*.surf.gii"))
    return _extracted(manifest, source / "lh.schaefer-200.annot", folder, surface=meshes, discard=0)


def whole_brain_pool(folder, wheel):
    """Return the unsmoothed scan in rapidtide's wheel, in k-means parcels of its outer voxels."""
    with zipfile.ZipFile(wheel) as archive:
        scan = archive.extract(f"{IN_WHEEL}.nii.gz", folder)
        mask = nib.load(archive.extract(f"{IN_WHEEL}_brainmask.nii.gz", folder))
    brain, affine = mask.get_fdata() > 0, nib.load(scan).affine
    outer = brain & ~binary_erosion(brain, iterations=OUTER_LAYERS)
    points, atlas = nib.affines.apply_affine(affine, np.argwhere(outer)), outer.astype(np.int16)
    atlas[outer] += kmeans2(points, PARCELS, iter=30, minit="++", seed=0)[1]
    nib.save(nib.Nifti1Image(atlas, affine), folder / "parcels.nii.gz")
    return _extracted(_manifest_of(scan), folder / "parcels.nii.gz", folder)
