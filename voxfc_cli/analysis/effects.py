"""From a study's statistics to its results. `regress` and `api.effects` both come through here."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from voxfc_cli.analysis.conclusion import conclusion
from voxfc_cli.analysis.curves import curves_section
from voxfc_cli.analysis.networks import (
    MotionTests,
    NetworkPlan,
    network_section,
    plan_networks,
    regions_table,
)
from voxfc_cli.analysis.remarks import NoisyRegions, left_out_notes, status_warnings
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
from voxfc_cli.checks.findings import findings_table, fit_with_mean_fc
from voxfc_cli.checks.motion import fit_motion, motion_section
from voxfc_cli.checks.noise import homogeneity_shifts, homogeneity_warnings, spread_warnings
from voxfc_cli.checks.refits import MOST_NAMED_PAIRS, Fitted
from voxfc_cli.checks.sites import site_section
from voxfc_cli.connectivity.statistics import ScanStatistics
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
from voxfc_cli.glm.edges import EdgeFits, StepOne, fit_edges
from voxfc_cli.glm.effects import Status
from voxfc_cli.glm.methods import METHODS, drawing_on
from voxfc_cli.glm.passes import Passes
from voxfc_cli.glm.plan import Plan
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.results import (
    Caution,
    LeftOut,
    LongTable,
    Overview,
    Primary,
    Results,
    Section,
    is_significant,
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
        """Return the plan of a design of these rows."""
        return make_plan(design, self.settings, len(self.edges.pairs), self.groups, self.own_fits)

    @cached_property
    def plan(self) -> Plan:
        """The plan of the analysis's own design."""
        return self.plan_of(self.design)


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
    found = {method: data.statistics.take(places).read() for method, data in edge_fits.data.items()}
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


def _fit_methods(
    analysis: Analysis, measured: Measurements, passes: Passes, jobs: int | None
) -> tuple[Fitted, Primary, NetworkPlan]:
    """Fit the pairs of `passes` by every method, and choose the one to lead with."""
    settings, edges, design = analysis.settings, analysis.edges, analysis.design
    methods, plan = settings.methods, analysis.plan.drawn()
    summed = tests_of(design, ["Intercept", *design.terms_of_interest])
    networks = plan_networks(edges, summed, plan, analysis.networks, settings, len(methods))
    edge_fits = fit_edges(
        methods,
        edges.pairs,
        measured.scans,
        measured.distances.of_method,
        measured.step_one,
        plan,
        networks.definition,
        passes,
        jobs,
    )
    latent_is_ok = None
    if "latent" in methods:
        asked = [c.name for c in design.contrasts if c.kind == "coefficient" and not c.nuisance]
        places = list(tests_of(design, asked).values()) or [0]
        latent_is_ok = (edge_fits.effects["latent"].status[:, places] == Status.OK).all(axis=1)
    primary = choose_primary(methods, latent_is_ok, settings.primary)
    fitted = Fitted(
        settings, analysis.covariates, design, edges, plan, edge_fits, primary.method, passes, jobs
    )
    return fitted, primary, networks


def fit_shard(analysis: Analysis, measured: Measurements, passes: Passes, jobs: int | None) -> None:
    """Make every pass that `analyse` makes over all the pairs, for a shard's own pairs alone.

    The checks are of the method that would lead if these were all the pairs.
    """
    fitted = _fit_methods(analysis, measured, passes, jobs)[0]
    fit_motion(fitted, MotionTests(fitted, analysis.plan_of, analysis.networks).fit)
    fit_with_mean_fc(fitted)


def _checks(
    analysis: Analysis, fitted: Fitted, scans: ScanStatistics | None, leading: pd.DataFrame
) -> list[Section]:
    """Hold the primary method's effects against motion, sites, local noise and single people."""
    motion_tests = MotionTests(fitted, analysis.plan_of, analysis.networks)
    motion, warnings = fit_motion(fitted, motion_tests.fit)
    sections = [Section(motion_tests.take_tables(), warnings=warnings)]
    if motion:
        sections.append(motion_section(fitted, motion, analysis.centres))
    with_mean_fc, notes = fit_with_mean_fc(fitted)
    significant = np.zeros(fitted.p.shape, dtype=bool)
    for k, term in enumerate(fitted.terms):
        significant[:, k] = is_significant(leading)[leading.term == term]
    checks = findings_table(
        fitted, significant, scans, motion.adjusted if motion else None, with_mean_fc
    )
    further = Section({"checks": checks}, notes=notes, warnings=spread_warnings(fitted))
    if (profile := profile_table(fitted, scans)) is not None:
        further.tables["profile"] = profile
    if len(fitted.named) > MOST_NAMED_PAIRS:
        further.notes.append(
            f"The profile, the curves and the sites have only the {MOST_NAMED_PAIRS:,} named "
            "pairs with the lowest p."
        )
    return [*sections, site_section(fitted), further]


def _finished(table: pd.DataFrame, primary: str, noisy: NoisyRegions) -> pd.DataFrame:
    """Mark the primary method's rows of a table, and name any regions that are too noisy."""
    if "method" in table:
        table = table.assign(primary=table.method == primary)
    return noisy.named_in(table)


def analyse(
    analysis: Analysis, measured: Measurements, jobs: int | None, passes: Passes | None = None
) -> Results:
    """Estimate the effects by every method, choose the one to lead with, and check it.

    Args:
        analysis: What is asked.
        measured: The statistics, with a row for each of the design's observations.
        jobs: Threads, or None for all the CPUs. No result depends on it.
        passes: Gives what shards have fitted already, if any have.
    """
    settings, edges, design = analysis.settings, analysis.edges, analysis.design
    methods, terms = settings.methods, design.terms_of_interest
    scans, distances, of_region = measured.scans, measured.distances, analysis.networks.of_region

    # Fit every pair, and find where the effects lie.
    passes = passes or Passes([range(len(edges.pairs))])
    fitted, primary, networks = _fit_methods(analysis, measured, passes, jobs)
    plan, edge_fits, effects = fitted.plan, fitted.edge_fits, fitted.edge_fits.effects
    of_networks = network_section(edges, plan, edge_fits, networks)
    edge_fits.network_sums.clear()  # which are large where the rows are many
    shifts = homogeneity_shifts(_homogeneity(measured), plan)
    result_tables = ResultTables(
        edges,
        design,
        analysis.groups,
        effects,
        shifts,
        distances.of_method,
        settings.equivalence,
        jobs,
    )

    # Check the primary method's effects.
    tests = partial(result_tables.tests, jobs=jobs)
    leading = tests(primary.method)
    sections = [*_checks(analysis, fitted, scans, leading), of_networks, curves_section(fitted)]
    if analysis.earlier:
        sections.append(replication_section(analysis.earlier, fitted, tests, analysis.centres))

    tables = {"regions": regions_table(edges, of_region, analysis.centres)}
    general, notes = design.warnings + support_warnings(design, plan), list(distances.notes)
    for section in sections:
        tables |= section.tables
        general += section.warnings
        notes += section.notes
    tables["significant"] = significant_table(leading, terms, of_region, tables["checks"])
    noisy = NoisyRegions(edges, scans, distances.of_method, plan)
    finish = partial(_finished, primary=primary.method, noisy=noisy)
    tables = {name: finish(table) for name, table in tables.items()}
    if (agreement := agreement_table(effects, networks.terms)) is not None:
        tables["agreement"] = agreement
    saved = edges.saved(settings.save_y)
    tables["participants"] = _participants(result_tables, edges, edge_fits, saved)
    tables["left_out"] = left_out_table(design, analysis.covariates.set_aside, measured.left_out)
    data = edge_fits.data[next(iter(edge_fits.data))]
    if (paired := paired_table(design, data, effects[primary.method])) is not None:
        tables["paired"] = paired

    cautions = measured.warnings + distances.warnings
    coefficients = tests_of(design, [c.name for c in design.contrasts if c.kind == "coefficient"])
    cautions += status_warnings(effects, coefficients, edges, noisy)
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
    every = {name: table.changed(finish) for name, table in result_tables.long_tables().items()}
    every |= {name: LongTable.of(table) for name, table in tables.items()}
    return Results(every, result_tables.matrices(), scales, overview)
