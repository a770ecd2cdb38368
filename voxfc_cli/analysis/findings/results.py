"""Everything that an analysis stores, put together from its evidence."""

from voxfc_cli.analysis.findings.cautions import ranked_warnings
from voxfc_cli.analysis.findings.left_out import left_out_notes, left_out_table
from voxfc_cli.analysis.findings.paired import paired_table
from voxfc_cli.analysis.findings.primary import choose_primary
from voxfc_cli.analysis.findings.tables import ResultTables
from voxfc_cli.analysis.findings.units import count_dependent
from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.model.plan import Plan
from voxfc_cli.state.scans import copies_warning, identical_scans
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.result_records import Summary
from voxfc_cli.store.results import Results


def make_results(
    selection: Selection,
    design: Design,
    plan: Plan,
    evidence: Evidence,
    *,
    primary: str,
    min_distance: float,
    named: dict[Scan, str],
    notes: list[str],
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
    for frame in frames.values():
        frame["primary"] = frame.method == lead.method
    frames["participants"] = tables.participants(evidence.saved_pairs, evidence.statistics)
    frames["left_out"] = left_out_table(selection, design, evidence.scans, named)

    if design.dependence.within and evidence.files:
        leading = tables.coefficients[tables.coefficients.primary]
        frames["paired"] = paired_table(design, selection.pairs, evidence, leading)

    grouping = selection.grouping
    used = [grouping.headers[scan.name] for found in design.analysed for scan in found.scans]
    lengths = [len(header.volumes) for header in used]
    cautions = ranked_warnings(
        selection, design, plan, evidence, tables.coefficients, lead.method, min_distance
    )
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
        notes=notes + design.notes + left_out_notes(frames["left_out"], design),
        used_fits=bool(selection.fits),
        primary=lead,
        warnings=copies_warning(identical_scans(grouping.headers.values())) + cautions,
        misfits=[(unit.group, unit.roi) for unit in evidence.misfits],
    )
    if dependent := count_dependent(design, plan):
        summary = summary.with_(dependent=dependent)
    return Results(frames, tables.matrices(), summary)
