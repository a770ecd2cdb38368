"""From a study's statistics to its results. `regress` and `api.effects` both come through here."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from voxfc_cli.analysis.networks import network_section, plan_networks, regions_table
from voxfc_cli.analysis.remarks import left_out_notes, status_warnings
from voxfc_cli.analysis.tables import (
    ResultTables,
    choose_primary,
    left_out_table,
    paired_table,
    significant_table,
)
from voxfc_cli.arrays import Array
from voxfc_cli.checks.motion import motion_section
from voxfc_cli.checks.noise import distance_warnings, homogeneity_shifts, homogeneity_warnings
from voxfc_cli.checks.sites import site_section
from voxfc_cli.connectivity.statistics import ScanStatistics, Statistics
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import count_dependent, make_plan, support_warnings
from voxfc_cli.glm.edges import EdgeFits, StepOne, fit_edges
from voxfc_cli.glm.methods import METHODS, at_a_distance
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.results import Caution, LeftOut, Overview, Results
from voxfc_cli.settings import RegressSettings


@dataclass(frozen=True)
class Analysis:
    """What is asked: which pairs, by which design, and in which networks.

    Attributes:
        groups: Each participant's Step 1 group, which by default is their site.
        own_fits: Whether Step 1 was fitted to each participant alone.
        centres: A row of x, y and z in mm for each of `edges.labels`, or NaN if unknown.
    """

    settings: RegressSettings
    edges: Edges
    covariates: Covariates
    design: Design
    networks: Networks
    centres: Array
    groups: dict[str, str]
    own_fits: bool = False


@dataclass(frozen=True)
class Measurements:
    """What was measured in the design's rows, and what was found on the way.

    Attributes:
        scans: The statistics from the scans' summaries, if any method draws on them.
        step_one: Those from the Step 1 fits, if any method draws on them and there are any.
        declared_smoothing: The FWHM in mm of each scan whose name or sidecar shows smoothing.
        left_out: The scans that are missing from the rows, or from single regions.
        warnings: Those of Step 1.
    """

    scans: ScanStatistics | None
    step_one: StepOne | None = None
    declared_smoothing: dict[str, float] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)


def _own_values(edge_fits: EdgeFits, places: Array) -> Statistics:
    """Read each row's statistics of these pairs, from both sources."""
    found = {source: data.statistics.take(places).read() for source, data in edge_fits.data.items()}
    if (fitted := found.get("fits")) is None:
        return found["scans"]
    y, v0 = (np.where(fitted.volumes > 0, values, np.nan) for values in (fitted.y, fitted.v0))
    return replace(found.get("scans", fitted), y=y, v0=v0)


def _homogeneity(measured: Measurements) -> Array:
    """Return regions × rows, from the summaries where there are any, and else from the fits."""
    if measured.scans:
        return measured.scans.homogeneity_by_row()
    assert measured.step_one is not None
    assert measured.step_one.data.regions is not None
    return measured.step_one.data.regions.homogeneity


def _warnings(
    analysis: Analysis,
    measured: Measurements,
    general: list[str],
    shifts: Array,
    coefficients: pd.DataFrame,
    primary: str,
) -> list[str]:
    """Gather the warnings, with those that bear on the primary method first."""
    methods, edges = analysis.settings.methods, analysis.edges
    found = [Caution(methods, text) for text in dict.fromkeys(general)] + measured.warnings
    for text in homogeneity_warnings(edges.labels, analysis.design, shifts):
        found.append(Caution(methods, text))
    if measured.scans and (far := at_a_distance(methods)):
        min_distance = analysis.settings.min_distance
        for text in distance_warnings(measured.scans, min_distance, measured.declared_smoothing):
            found.append(Caution(far, text))
    found += status_warnings(coefficients, len(edges.pairs))
    found.sort(key=lambda caution: primary not in caution.methods)
    return [caution.text for caution in found]


def analyse(analysis: Analysis, measured: Measurements, jobs: int | None) -> Results:
    """Estimate the effects by every method, choose the one to lead with, and check it.

    Args:
        analysis: What is asked.
        measured: The statistics, with a row for each of the design's observations.
        jobs: Worker processes, or None for all the CPUs. No result depends on it.
    """
    settings, edges, design = analysis.settings, analysis.edges, analysis.design
    methods, terms = settings.methods, design.terms_of_interest
    covariates, centres = analysis.covariates, analysis.centres

    # Fit every pair.
    plan = make_plan(design, settings, len(edges.pairs), analysis.groups, analysis.own_fits)
    networks = plan_networks(
        edges, design, plan, analysis.networks, settings.nbs_threshold, len(methods)
    )
    edge_fits = fit_edges(
        methods, edges.pairs, measured.scans, measured.step_one, plan, networks.definition, jobs
    )
    shifts = homogeneity_shifts(_homogeneity(measured), plan)
    result_tables = ResultTables(edges, design, analysis.groups, edge_fits.effects, shifts)
    coefficients = result_tables.coefficients

    # Choose the primary method, and hold its effects against motion, networks and sites.
    primary = choose_primary(coefficients, terms, settings.primary)
    leading = coefficients[coefficients.method == primary.method]
    sections = [
        motion_section(
            settings, covariates, design, edges, centres, plan, edge_fits, primary.method, jobs
        ),
        network_section(edges, plan, edge_fits, networks),
        site_section(edges, design, plan, edge_fits, leading, edges.places_of(settings.pair)),
    ]

    tables = {
        "coefficients": coefficients,
        "contrasts": result_tables.contrasts(),
        "fitted": result_tables.fitted(),
        "joint_tests": result_tables.joint_tests(),
        "significant": significant_table(leading, terms, analysis.networks.of_region),
        "regions": regions_table(edges, analysis.networks.of_region, centres),
    }
    general, notes = design.warnings + support_warnings(design, plan), []
    for section in sections:
        tables |= section.tables
        general += section.warnings
        notes += section.notes
    for table in tables.values():
        if "method" in table:
            table["primary"] = table.method == primary.method
    saved = edges.saved(settings.save_y)
    own_values = _own_values(edge_fits, saved)
    tables["participants"] = result_tables.participants(edges.pairs[saved], own_values)
    tables["left_out"] = left_out_table(design, measured.left_out)
    if design.dependence.within:
        tables["paired"] = paired_table(design, next(iter(edge_fits.data.values())), leading)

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
        warnings=_warnings(analysis, measured, general, shifts, coefficients, primary.method),
    )
    for section in sections:
        overview = overview.with_(**section.overview)
    if dependent := count_dependent(design, plan):
        overview = overview.with_(dependent=dependent)
    scales = {method: METHODS[method].scale.name for method in methods}
    return Results(tables, result_tables.matrices(), scales, overview)
