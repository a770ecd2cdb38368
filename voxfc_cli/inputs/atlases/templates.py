"""The meshes of the standard surfaces: those that nilearn ships, and those that `fetch` caches."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError
from voxfc_cli.files import package_folder
from voxfc_cli.inputs.atlases.schaefer import cache_roots
from voxfc_cli.inputs.images.meshes import Mesh, read_mesh
from voxfc_cli.inputs.images.surfaces import SIDES, density

FOLDER = "voxfc_surfaces"


@dataclass(frozen=True)
class Template:
    """Its midthickness is the mean of the `layers`."""

    name: str
    family: str
    vertices: int
    density: str  # as TemplateFlow names it
    layers: tuple[str, ...]

    def files(self, side: int) -> list[str]:
        """Their paths in TemplateFlow, which orders the entities of the two families otherwise."""
        parts = [f"hemi-{'LR'[side]}", f"den-{self.density}"][:: -1 if self.family == "fsLR" else 1]
        stem = f"tpl-{self.family}/tpl-{self.family}_{'_'.join(parts)}"
        return [f"{stem}_{layer}.surf.gii" for layer in self.layers]

    def read(self, path: Path) -> Mesh:
        mesh = read_mesh(path).mesh
        if len(mesh.points) != self.vertices:
            raise VoxfcError(f"{path} has {density(len(mesh.points))}, so it is not {self.name}.")
        return mesh


TEMPLATES = {
    template.name: template
    for template in (
        Template("fsLR", "fsLR", 32492, "32k", ("midthickness",)),
        Template("fsaverage", "fsaverage", 163842, "164k", ("midthickness",)),
        Template("fsaverage6", "fsaverage", 40962, "41k", ("pial", "white")),
        Template("fsaverage5", "fsaverage", 10242, "10k", ("pial", "white")),
        Template("fsaverage4", "fsaverage", 2562, "3k", ("pial", "white")),
    )
}


def template_for(vertices: tuple[int, int], family: str | None) -> Template | None:
    sizes = set(vertices) - {0}
    fitting = (
        t for t in TEMPLATES.values() if sizes == {t.vertices} and family in (None, t.family)
    )
    return next(fitting, None)


def mesh_cache_folder() -> Path:
    """Where `fetch` puts them: in the first of nilearn's folders that is the user's own."""
    return cache_roots(shared=False)[0] / FOLDER


def find_files(template: Template, side: int) -> list[Path]:
    """Nothing, unless all the layers are on this machine. TemplateFlow's placeholders are empty."""
    places = []
    if template.name == "fsaverage5" and (package := package_folder("nilearn")):
        shipped = package / "datasets" / "data" / "fsaverage5"
        places.append([shipped / f"{layer}_{SIDES[side]}.gii.gz" for layer in template.layers])
    flow = os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow")
    for root in (*(root / FOLDER for root in cache_roots()), Path(flow)):
        places.append([root / name for name in template.files(side)])
    there = (own for own in places if all(os.path.isfile(p) and os.path.getsize(p) for p in own))
    return next(there, [])


def midthickness(template: Template, side: int) -> Mesh | None:
    try:
        layers = [template.read(path) for path in find_files(template, side)]
    except VoxfcError as error:
        raise VoxfcError(f"{error} `voxfc fetch --surface {template.name}` gets it anew.") from None
    if not layers:
        return None
    return Mesh(np.mean([layer.points for layer in layers], axis=0), layers[0].triangles)
