"""A small cohort on two flat sheets, and writing it in each format that can hold it."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2
from scipy.spatial.distance import cdist

WIDE, HIGH, STEP, GAP = 11, 6, 3.0, 4
SIZE = WIDE * HIGH
PEOPLE, VOLUMES = 12, 50
STRUCTURES = "CortexLeft", "CortexRight"
MESHES = "--surface hemi-L.surf.gii --surface hemi-R.surf.gii"
ON_SHEETS = f"extract manifest.csv --atlas hemi-L.label.gii {MESHES} --discard 0 --out run"
FORMULA = "--formula group --bootstrap 50 --permutations 50"


def sheet(side=0, wide=WIDE, high=HIGH):
    """Points and triangles, numbered as the rows of a slice are."""
    x, y = np.divmod(np.arange(wide * high), high)
    corner = np.flatnonzero((x < wide - 1) & (y < high - 1))[:, None]
    triangles = np.vstack([corner + np.array([0, high, 1]), corner + np.array([1, high, high + 1])])
    return np.c_[x + side * (wide + GAP), y, 0 * x] * STEP, triangles


def folded(points):
    """A sheet creased into a zigzag, which changes no distance along it."""
    column = np.rint((points[:, 0] - points[:, 0].min()) / STEP)
    x = points[:, 0].min() + column * STEP * 0.6
    return np.c_[x, points[:, 1], column % 2 * STEP * 0.8]


def side_labels():
    """One region is a C around part of the other, and the last column is the medial wall."""
    labels = np.ones((WIDE, HIGH), dtype=np.int32)
    labels[6:], labels[3:, 2:4], labels[-1] = 2, 2, 0
    return labels.ravel()


def all_labels():
    return np.r_[side_labels(), side_labels() + 2 * (side_labels() > 0)]


def draw_cohort(people=PEOPLE, volumes=VOLUMES):
    """People × volumes × vertices, from the paper's model."""
    rng, labels = np.random.default_rng(0), all_labels()
    points = np.vstack([sheet(0)[0], sheet(1)[0]])
    field = np.linalg.cholesky(np.exp(-cdist(points, points) / 4) * (labels == labels[:, None]))
    signals = rng.standard_normal((people, volumes, 5)) + rng.standard_normal((people, volumes, 1))
    noise = rng.standard_normal((2, people, volumes, len(labels)))
    return (
        (0.6 * signals[..., labels] + noise[0] @ field.T + 0.5 * noise[1]) * (labels > 0)
    ).astype("f4")


def _save_gifti(path, arrays, side=None, table=None):
    meta = {"AnatomicalStructurePrimary": STRUCTURES[side]} if side is not None else {}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image = nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(meta), labeltable=table)
    nib.save(image, path)


def save_mesh(path, points, triangles, side=None):
    arrays = (points.astype("f4"), "pointset"), (triangles.astype("i4"), "triangle")
    _save_gifti(path, [nib.gifti.GiftiDataArray(*array) for array in arrays], side)


def save_label_gii(path, labels, names, side=None):
    table = nib.gifti.GiftiLabelTable()
    for key, name in names.items():
        table.labels.append(label := nib.gifti.GiftiLabel(key, 0, 0, 0, 1))
        label.label = name
    _save_gifti(path, [nib.gifti.GiftiDataArray(labels.astype("i4"), "label")], side, table)


def save_annot(path, labels, names):
    colours = np.array([[10 + k, 20, 30, 0] for k in range(len(names))])
    nib.freesurfer.write_annot(path, labels, colours, names)


def save_gifti_pair(left, series, **options):
    """`series` is volumes × vertices."""
    for side, half in enumerate(np.hsplit(series, 2)):
        arrays = [nib.gifti.GiftiDataArray(row, "time series", **options) for row in half]
        _save_gifti(str(left).replace("hemi-L", f"hemi-{'LR'[side]}"), arrays, side)


def cortex_models(size=SIZE, kept=None, order=(0, 1)):
    """A CIFTI axis, and the vertex of each of its rows. `kept` lists each side's, in any order."""
    kept = kept or [np.arange(size)] * 2
    axes = [cifti2.BrainModelAxis.from_surface(kept[k], size, STRUCTURES[k]) for k in order]
    return sum(axes[1:], axes[0]), np.concatenate([kept[k] + k * size for k in order])


def save_cifti(path, values, along, models, dtype="f4"):
    image = cifti2.Cifti2Image(values.astype(dtype), (along, models))
    image.nifti_header.set_intent(3007 if isinstance(along, cifti2.LabelAxis) else 3002)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)


def save_dtseries(path, values, models, tr=2.0, dtype="f4"):
    save_cifti(path, values, cifti2.SeriesAxis(0, tr, len(values)), models, dtype)


def save_dlabel(path, labels, models):
    table = {int(k): (f"r{k}" if k else "???", (0, 0, 0, 1)) for k in np.unique(labels)}
    save_cifti(path, labels[None], cifti2.LabelAxis(["atlas"], [table]), models)


def save_slice(path, values):
    """The same as a volume of one slice. The last axis of `values` is the vertices."""
    halves = np.moveaxis(values, -1, 0).reshape(2, WIDE, HIGH, 1, *values.shape[:-1])
    volume = np.concatenate([halves[0], np.zeros_like(halves[0][:GAP]), halves[1]])
    image = nib.Nifti1Image(volume, np.diag([STEP, STEP, STEP, 1]), dtype=volume.dtype)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)


def write_manifest(names, path="manifest.csv", **more):
    people = range(len(names))
    columns = {"participant_id": [f"sub-{k}" for k in people], "bold": names, "tr": 2}
    columns["group"] = ["ab"[k % 2] for k in people]
    pd.DataFrame(columns | more).to_csv(path, index=False)


def write_sheets(cohort):
    """GIFTI scans, their atlas, meshes and manifest, in the working folder."""
    for side, letter in enumerate("LR"):
        save_mesh(f"hemi-{letter}.surf.gii", *sheet(side), side)
        names = {0: "???", 1: f"r{2 * side + 1}", 2: f"r{2 * side + 2}"}
        save_label_gii(f"hemi-{letter}.label.gii", side_labels(), names, side)
    names = [f"sub-{k}_hemi-L_bold.func.gii" for k in range(len(cohort))]
    for name, series in zip(names, cohort, strict=True):
        save_gifti_pair(name, series)
    write_manifest(names)


def write_cifti(cohort):
    """The right hemisphere first, rows shuffled, and no medial wall."""
    rng, cortex = np.random.default_rng(1), np.flatnonzero(side_labels())
    for k, series in enumerate(cohort):
        models, rows = cortex_models(kept=[rng.permutation(cortex) for _ in "LR"], order=(1, 0))
        save_dtseries(f"{k}.dtseries.nii", series[:, rows], models)
    write_manifest([f"{k}.dtseries.nii" for k in range(len(cohort))], "cifti.csv")
    save_dlabel("atlas.dlabel.nii", all_labels(), cortex_models()[0])


def write_examples():
    """For the check of installed packages, which has no pytest."""
    write_sheets(draw_cohort())
    write_cifti(draw_cohort())
