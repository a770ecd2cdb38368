"""Everything that an analysis stores, put together from its evidence."""

from dataclasses import dataclass

import pandas as pd

from voxfc_cli.analysis.findings.cautions import ranked_warnings
from voxfc_cli.analysis.findings.left_out import left_out_notes, left_out_table
from voxfc_cli.analysis.findings.motion import motion_findings
from voxfc_cli.analysis.findings.networks import network_findings, regions_table
from voxfc_cli.analysis.findings.paired import paired_table
from voxfc_cli.analysis.findings.part import Part
from voxfc_cli.analysis.findings.primary import choose_primary
from voxfc_cli.analysis.findings.significant import significant_table
from voxfc_cli.analysis.findings.sites import site_findings
from voxfc_cli.analysis.findings.tables import ResultTables
from voxfc_cli.analysis.findings.units import count_dependent
from voxfc_cli.analysis.geometry import Geometry, describe_straight
from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.analysis.inference.motion import check_motion
from voxfc_cli.analysis.inference.pooling import Pooling
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.inputs.design.motion_models import MotionModels
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.model import Array
from voxfc_cli.model.plan import Plan
from voxfc_cli.state.scans import copies_warning, identical_scans
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.pconn import SurfaceRegions
from voxfc_cli.store.result_records import Summary
from voxfc_cli.store.results import Results


@dataclass(frozen=True)
class Context:
    """What the effects are held against: networks, motion and sites."""

    pooling: Pooling
    centres: Array  # of the selection's regions, in mm
    motion: MotionModels | None
    motion_warnings: list[str]
    named_pairs: Array  # the places of those in --pair
    straight: dict[int, str]  # the cortical regions without geodesics, each with its obstacle


def _further_parts(
    selection: Selection,
    design: Design,
    plan: Plan,
    evidence: Evidence,
    context: Context,
    leading: pd.DataFrame,
    jobs: int | None,
) -> list[Part]:
    pooling, terms = context.pooling, design.terms_of_interest
    short = {
        "significant": significant_table(leading, terms, pooling.networks.of_region),
        "regions": regions_table(selection, pooling, context.centres),
    }
    parts = [Part(short, warnings=context.motion_warnings)]
    if models := context.motion:
        primary = leading.method.iloc[0]
        found = check_motion(selection, design, plan, evidence, models, primary, jobs)
        parts.append(motion_findings(selection, design, models, found, context.centres))
    return [
        *parts,
        network_findings(selection, plan, evidence, pooling),
        site_findings(selection, design, plan, evidence, leading, context.named_pairs),
    ]


def _surface_regions(selection: Selection) -> SurfaceRegions | None:
    first = next(iter(selection.grouping.headers.values()))
    if not isinstance(first.grid, Surface):
        return None
    geometry = Geometry(selection.grouping.run, first.parcels, first.grid)
    return SurfaceRegions(first.grid, [geometry.voxels_of(label) for label in selection.labels])


def make_results(
    selection: Selection,
    design: Design,
    plan: Plan,
    evidence: Evidence,
    context: Context,
    *,
    primary: str,
    min_distance: float,
    named: dict[Scan, str],
    notes: list[str],
    jobs: int | None,
) -> Results:
    """`primary` may be 'auto'. `named` is as for `left_out_table`."""
    tables = ResultTables(selection, design, evidence.effects, evidence.shifts)
    lead = choose_primary(tables.coefficients, design.terms_of_interest, primary)
    frames = {
        "coefficients": tables.coefficients,
        "contrasts": tables.contrasts(),
        "fitted": tables.fitted(),
        "joint_tests": tables.joint_tests(),
    }
    leading = tables.coefficients[tables.coefficients.method == lead.method]
    parts = _further_parts(selection, design, plan, evidence, context, leading, jobs)
    frames |= {name: table for part in parts for name, table in part.tables.items()}
    for frame in (frame for frame in frames.values() if "method" in frame):
        frame["primary"] = frame.method == lead.method
    frames["participants"] = tables.participants(evidence.saved_pairs, evidence.statistics)
    frames["left_out"] = left_out_table(selection, design, evidence.scans, named)

    if design.dependence.within and evidence.files:
        frames["paired"] = paired_table(design, selection.pairs, evidence, leading)

    grouping = selection.grouping
    used = [grouping.headers[scan.name] for found in design.analysed for scan in found.scans]
    lengths = [len(header.volumes) for header in used]
    further = [text for part in parts for text in part.warnings]
    cautions = ranked_warnings(
        selection, design, plan, evidence, tables.coefficients, lead.method, min_distance, further
    )
    notes = notes + design.notes + left_out_notes(frames["left_out"], design)
    notes += describe_straight(context.straight) + [text for part in parts for text in part.notes]
    summary = Summary(
        n_pairs=len(selection.pairs),
        n_participants=design.n_participants,
        n_scans=len(used),
        n_sites=design.n_sites,
        n_censored=sum(header.n_censored for header in used),
        removed_cosines=any(name.startswith("cosine") for h in used for name in h.confounds),
        volumes=(min(lengths), max(lengths)),
        group_sizes=design.group_sizes,
        references=design.references,
        terms=design.terms_of_interest,
        bootstrap="refitted" if plan.refit else "linearised",
        notes=notes,
        used_fits=bool(selection.fits),
        primary=lead,
        warnings=copies_warning(identical_scans(grouping.headers.values())) + cautions,
        straight_regions=list(context.straight),
        misfits=[(unit.group, unit.roi) for unit in evidence.misfits],
    )
    for part in parts:
        summary = summary.with_(**part.summary)
    if dependent := count_dependent(design, plan):
        summary = summary.with_(dependent=dependent)
    return Results(frames, tables.matrices(), summary, _surface_regions(selection))
