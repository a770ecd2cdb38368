"""From a study's statistics to its results. `regress` and `api.effects` both come through here."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from voxfc_cli.analysis.conclusion import conclusion
from voxfc_cli.analysis.curves import curves_section
from voxfc_cli.analysis.networks import (
    network_section,
    plan_networks,
    regions_table,
    tests_with_motion,
)
from voxfc_cli.analysis.remarks import left_out_notes, name_noisy_regions, status_warnings
from voxfc_cli.analysis.replication import Earlier, replication_section
from voxfc_cli.analysis.tables import (
    ResultTables,
    agreement_table,
    choose_primary,
    left_out_table,
    paired_table,
    significant_table,
)
from voxfc_cli.arrays import Array
from voxfc_cli.checks.distance import Distances, profile_table
from voxfc_cli.checks.findings import findings_section
from voxfc_cli.checks.motion import motion_section
from voxfc_cli.checks.noise import homogeneity_shifts, homogeneity_warnings, spread_warnings
from voxfc_cli.checks.refits import MOST_NAMED_PAIRS, Fitted
from voxfc_cli.checks.sites import site_section
from voxfc_cli.connectivity.statistics import ScanStatistics, Statistics
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import (
    count_dependent,
    flipped_terms,
    make_plan,
    support_warnings,
    tests_of,
)
from voxfc_cli.glm.edges import EdgeFits, StepOne, fit_edges, sharing
from voxfc_cli.glm.methods import METHODS, drawing_on
from voxfc_cli.glm.plan import Plan
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.results import (
    Caution,
    LeftOut,
    Overview,
    Results,
    Section,
    is_significant,
    with_joint_tests,
)
from voxfc_cli.settings import RegressSettings


@dataclass(frozen=True)
class Analysis:
    """What is asked: which pairs, by which design, and in which networks.

    Attributes:
        groups: Each participant's Step 1 group, which by default is their site.
        own_fits: Whether Step 1 was fitted to each participant alone.
        centres: A row of x, y and z in mm for each of `edges.labels`, or NaN if unknown.
        earlier: The findings to replicate, if any.
    """

    settings: RegressSettings
    edges: Edges
    covariates: Covariates
    design: Design
    networks: Networks
    centres: Array
    groups: dict[str, str]
    own_fits: bool = False
    earlier: Earlier | None = None

    def plan_of(self, design: Design) -> Plan:
        """Return the plan of a design of these rows, with its resamples and permutations."""
        return make_plan(design, self.settings, len(self.edges.pairs), self.groups, self.own_fits)


@dataclass(frozen=True)
class Measurements:
    """What was measured in the design's rows, and what was found on the way.

    Attributes:
        scans: The statistics from the scans' summaries, if any method draws on them.
        step_one: Those from the Step 1 fits, if any method draws on them and there are any.
        distances: The minimum distance of each method that has one.
        left_out: The scans that are missing from the rows, or from single regions.
        warnings: Those of Step 1.
    """

    scans: ScanStatistics | None
    distances: Distances
    step_one: StepOne | None = None
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)


def _participants(
    result_tables: ResultTables, edges: Edges, edge_fits: EdgeFits, places: Array
) -> pd.DataFrame:
    """Tabulate each row's own statistics of the pairs at these places, from both sources."""
    found: dict[str, Statistics] = {}
    for methods, data in sharing(edge_fits.data):
        found |= dict.fromkeys(methods, data.statistics.take(places).read())
    order = ["disattenuated", "noise-matched", *drawing_on("scans", found), *found]
    statistics = next(found[method] for method in order if method in found)
    if on_fits := drawing_on("fits", found):
        fitted = found[on_fits[0]]
        y, v0 = (np.where(fitted.volumes > 0, values, np.nan) for values in (fitted.y, fitted.v0))
        statistics = replace(statistics, y=y, v0=v0)
    return result_tables.participants(edges.pairs[places], statistics, found.get("noise-matched"))


def _homogeneity(measured: Measurements) -> Array:
    """Return regions × rows, from the summaries where there are any, and else from the fits."""
    if measured.scans:
        return measured.scans.homogeneity_by_row()
    assert measured.step_one is not None
    assert measured.step_one.data.regions is not None
    return measured.step_one.data.regions.homogeneity


def _warnings(
    analysis: Analysis, general: list[str], others: list[Caution], shifts: Array, primary: str
) -> list[str]:
    """Gather the warnings, with those that bear on the primary method first."""
    moving = homogeneity_warnings(analysis.edges.labels, analysis.design, shifts)
    found = [Caution(analysis.settings.methods, text) for text in dict.fromkeys(general + moving)]
    found = sorted(found + others, key=lambda caution: primary not in caution.methods)
    return [caution.text for caution in found]


def _checks(
    analysis: Analysis, fitted: Fitted, scans: ScanStatistics | None, leading: pd.DataFrame
) -> list[Section]:
    """Hold the primary method's effects against motion, sites, local noise and single people."""
    motion, adjusted = motion_section(fitted, analysis.centres)
    significant = np.zeros(fitted.p.shape, dtype=bool)
    for k, term in enumerate(fitted.terms):
        significant[:, k] = is_significant(leading[leading.term == term])
    further = Section(warnings=spread_warnings(fitted))
    if (profile := profile_table(fitted, scans)) is not None:
        further.tables["profile"] = profile
    if adjusted and adjusted.design is not fitted.design and len(significant) > 1:
        plan = analysis.plan_of(adjusted.design)
        further.tables.update(tests_with_motion(fitted, adjusted, plan, analysis.networks))
    if len(fitted.named) > MOST_NAMED_PAIRS:
        further.notes.append(
            f"The profile, the curves and the sites have only the {MOST_NAMED_PAIRS:,} named "
            "pairs with the lowest p."
        )
    findings = findings_section(fitted, significant, scans, adjusted)
    return [motion, site_section(fitted), findings, further]


def analyse(analysis: Analysis, measured: Measurements, jobs: int | None) -> Results:
    """Estimate the effects by every method, choose the one to lead with, and check it.

    Args:
        analysis: What is asked.
        measured: The statistics, with a row for each of the design's observations.
        jobs: Worker processes, or None for all the CPUs. No result depends on it.
    """
    settings, edges, design = analysis.settings, analysis.edges, analysis.design
    methods, terms = settings.methods, design.terms_of_interest
    scans, distances, of_region = measured.scans, measured.distances, analysis.networks.of_region

    # Fit every pair.
    plan = analysis.plan_of(design)
    summed = tests_of(design, ["Intercept", *terms])
    networks = plan_networks(edges, summed, plan, analysis.networks, settings, len(methods))
    edge_fits = fit_edges(
        methods,
        edges.pairs,
        scans,
        distances.of_method,
        measured.step_one,
        plan,
        networks.definition,
        jobs,
    )
    shifts = homogeneity_shifts(_homogeneity(measured), plan)
    result_tables = ResultTables(
        edges,
        design,
        analysis.groups,
        edge_fits.effects,
        shifts,
        distances.of_method,
        settings.equivalence,
    )
    coefficients, joint = result_tables.coefficients, result_tables.joint_tests
    tests = with_joint_tests(
        coefficients[coefficients.term.isin(terms)], joint[joint.term.isin(terms)]
    )

    # Choose the primary method, find where its effects lie, and check them.
    asked = [c.name for c in design.contrasts if c.kind == "coefficient" and not c.nuisance]
    primary = choose_primary(coefficients, asked, settings.primary)
    leading = tests[tests.method == primary.method]
    fitted = Fitted(
        settings, analysis.covariates, design, edges, plan, edge_fits, primary.method, jobs
    )
    sections = _checks(analysis, fitted, scans, leading)
    sections += [network_section(edges, plan, edge_fits, networks), curves_section(fitted)]
    if analysis.earlier:
        sections.append(replication_section(analysis.earlier, fitted, tests, analysis.centres))

    tables = {
        "coefficients": coefficients,
        "contrasts": result_tables.contrasts(),
        "fitted": result_tables.fitted(),
        "joint_tests": joint,
        "regions": regions_table(edges, of_region, analysis.centres),
    }
    general, notes = design.warnings + support_warnings(design, plan), list(distances.notes)
    for section in sections:
        tables |= section.tables
        general += section.warnings
        notes += section.notes
    tables["significant"] = significant_table(leading, terms, of_region, tables["checks"])
    for table in tables.values():
        if "method" in table:
            table["primary"] = table.method == primary.method
        if scans:
            name_noisy_regions(table, edges, scans, distances.of_method, plan)
    if (agreement := agreement_table(edge_fits.effects, networks.terms)) is not None:
        tables["agreement"] = agreement
    saved = edges.saved(settings.save_y)
    tables["participants"] = _participants(result_tables, edges, edge_fits, saved)
    tables["left_out"] = left_out_table(design, analysis.covariates.set_aside, measured.left_out)
    own = coefficients[coefficients.method == primary.method]
    if (paired := paired_table(design, next(iter(edge_fits.data.values())), own)) is not None:
        tables["paired"] = paired

    cautions = measured.warnings + distances.warnings
    cautions += status_warnings(coefficients, len(edges.pairs))
    overview = Overview(
        n_pairs=len(edges.pairs),
        n_participants=design.n_participants,
        n_sites=design.n_sites,
        group_sizes=design.group_sizes,
        references=design.references,
        terms=terms,
        bootstrap="refitted" if plan.refit else "linearised",
        notes=design.notes + left_out_notes(tables["left_out"], design) + notes,
        primary=primary,
        warnings=_warnings(analysis, general, cautions, shifts, primary.method),
        distances=distances.of_method,
        flipped=list(flipped_terms(design)) if settings.permutations else [],
        joint={term: design.joint[term].tested for term in terms if term in design.joint},
        numeric_covariates=design.numeric_covariates,
        participants=list(design.dependence.cluster_of),
    )
    for section in sections:
        overview = overview.with_(**section.overview)
    if dependent := count_dependent(design, plan):
        overview = overview.with_(dependent=dependent)
    conclusions = {
        term: conclusion(overview, settings, term, leading[leading.term == term], tables)
        for term in terms
    }
    overview = overview.with_(conclusions=conclusions)
    scales = {method: METHODS[method].scale.name for method in methods}
    return Results(tables, result_tables.matrices(), scales, overview)
