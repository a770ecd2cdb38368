"""The meshes of the standard surfaces: those that nilearn ships, and those that `fetch` caches."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.files import package_folder
from voxfc_cli.inputs.atlases.schaefer import cache_roots
from voxfc_cli.inputs.images.meshes import Mesh, read_mesh
from voxfc_cli.inputs.images.surfaces import SIDES, density

FOLDER = "voxfc_surfaces"


@dataclass(frozen=True)
class Template:
    """A standard surface at one density."""

    name: str
    family: str  # "fsLR" or "fsaverage"
    vertices: int  # in each hemisphere
    density: str  # as TemplateFlow names it
    layers: tuple[str, ...]  # the surfaces whose mean is the midthickness

    def files(self, side: int) -> list[str]:
        """Return the layers' paths in TemplateFlow, for side 0 (left) or 1 (right).

        TemplateFlow orders the parts of a name differently in the two families.
        """
        hemi, den = f"hemi-{'LR'[side]}", f"den-{self.density}"
        entities = f"{den}_{hemi}" if self.family == "fsLR" else f"{hemi}_{den}"
        stem = f"tpl-{self.family}/tpl-{self.family}_{entities}"
        return [f"{stem}_{layer}.surf.gii" for layer in self.layers]

    def read(self, path: Path) -> Mesh:
        """Read one layer's mesh, and raise `VoxfcError` if its number of vertices is wrong."""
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
    """Return the template with these hemispheres' sizes, in this family if one is given."""
    for template in TEMPLATES.values():
        if set(vertices) - {0} == {template.vertices} and family in (None, template.family):
            return template
    return None


def mesh_cache_folder() -> Path:
    """Return where `fetch` puts meshes: in the first of nilearn's folders that is not shared."""
    return cache_roots(shared=False)[0] / FOLDER


def _templateflow_folders() -> list[Path]:
    """Return where TemplateFlow keeps its files: as it is told, or else in the user's cache.

    Its older versions use ~/.cache on every system, and its newer ones ask platformdirs.
    """
    if named := os.environ.get("TEMPLATEFLOW_HOME"):
        return [Path(named)]
    return [Path(os.path.expanduser("~/.cache/templateflow")), user_cache_path("templateflow")]


def find_files(template: Template, side: int) -> list[Path]:
    """Return the files of one hemisphere's layers, or [] unless one folder has them all.

    An empty file does not count, since TemplateFlow leaves those as placeholders.
    """
    candidates = []
    if template.name == "fsaverage5" and (package := package_folder("nilearn")):
        shipped = package / "datasets" / "data" / "fsaverage5"
        candidates.append([shipped / f"{layer}_{SIDES[side]}.gii.gz" for layer in template.layers])
    for root in (*(root / FOLDER for root in cache_roots()), *_templateflow_folders()):
        candidates.append([root / name for name in template.files(side)])
    for paths in candidates:
        if all(os.path.isfile(path) and os.path.getsize(path) for path in paths):
            return paths
    return []


def midthickness(template: Template, side: int) -> Mesh | None:
    """Return one hemisphere's midthickness mesh, or None if its files are not found."""
    try:
        layers = [template.read(path) for path in find_files(template, side)]
    except VoxfcError as error:
        raise VoxfcError(f"{error} `voxfc fetch --surface {template.name}` gets it anew.") from None
    if not layers:
        return None
    return Mesh(np.mean([layer.points for layer in layers], axis=0), layers[0].triangles)
