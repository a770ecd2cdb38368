"""`check`: what would go wrong, from headers and tables alone."""

from pathlib import Path

from voxfc_cli.analysis.foresight import foresee_fits, foresee_pairs, step_one_regions
from voxfc_cli.analysis.problems import Findings, check_atlas, check_design, check_scans
from voxfc_cli.errors import counted
from voxfc_cli.inputs.atlases.atlas import read_atlas
from voxfc_cli.inputs.atlases.choice import chosen_labels
from voxfc_cli.inputs.atlases.networks import find_networks
from voxfc_cli.inputs.atlases.surface_atlas import NoMesh
from voxfc_cli.inputs.tables.manifest import manifest_faults, read_manifest_table
from voxfc_cli.model.methods import drawing_on
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, RegressSettings


def check(
    path: Path,
    extract: ExtractSettings,
    covariance: CovarianceSettings,
    regress: RegressSettings | None,
    out: Path,
) -> Findings:
    """With an empty `atlas` or no `regress`, those checks are skipped, and the findings say so."""
    found, atlas, labels, pairs = Findings(), None, [], 0
    methods = regress.method if regress else RegressSettings.model_fields["method"].default
    placed = None
    if extract.atlas:
        with found.noting():
            try:
                atlas = read_atlas(extract.atlas, extract.labels, extract.surface)
            except NoMesh as error:
                placed = error.placed
                raise
            placed = atlas.placed
            found.warnings += atlas.warnings
            labels = chosen_labels(atlas, extract.roi)
            pairs, names = len(labels) * (len(labels) - 1) // 2, {k: atlas.names[k] for k in labels}
            if regress:
                pairs = foresee_pairs(regress, names, questions=1)
                networks = find_networks(regress.networks, names, atlas.label_columns)
                found.warnings += networks.notes
                if count := len(set(networks.of_region.values())):
                    found.facts.append(
                        f"Networks: {count}, from {networks.source}, with "
                        f"{len(networks.of_region):,} of {counted(len(names), 'region')}."
                    )
    with found.noting():
        manifest, faults = manifest_faults(read_manifest_table(path))
        found.errors += faults
        found.warnings += manifest.lookalikes()
        sizes = (
            (len(manifest.scans), "scan"),
            (len(manifest.sites), "participant"),
            (len(set(manifest.sites.values())), "site"),
        )
        found.facts.append(f"Manifest: {', '.join(counted(*size) for size in sizes)}.")
        plans = check_scans(found, manifest, extract, covariance, placed, methods)
        if atlas and labels and plans:
            check_atlas(found, atlas, labels, plans, pairs, out)
            if drawing_on("fits", methods):
                with found.noting():
                    fitted = step_one_regions(regress, names) if regress else labels
                    foresee_fits(manifest, extract, covariance, atlas, fitted)
        if regress:
            questions = check_design(found, manifest, regress, covariance.leave_out)
            if labels:
                foresee_pairs(regress, names, questions)
    found.facts += ["Give --atlas to check the overlap and estimate disk use."] * (
        not extract.atlas
    )
    found.facts += ["Give --formula to check the covariates and the design."] * (not regress)
    found.errors, found.warnings = (
        list(dict.fromkeys(texts)) for texts in (found.errors, found.warnings)
    )
    return found
