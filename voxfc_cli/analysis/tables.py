"""The tables that people open, made from the edge fits, and the method that leads in them."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.edge_table import as_categorical, edge_table
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import distinct_contrasts, tests_of
from voxfc_cli.errors import counted
from voxfc_cli.glm.edges import PairData
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.methods import METHODS, at_a_distance
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.glm.shrinkage import shrunk_estimates
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.parallel import in_threads
from voxfc_cli.results import CHECKS, LeftOut, LongTable, Primary, is_significant, with_joint_tests
from voxfc_cli.significance import benjamini_hochberg, equivalence_p, half_width, t_p

P_COLUMNS = ("p", "q", "p_fwer")
SIGNIFICANT_COLUMNS = [
    *("roi_a", "roi_b", "roi_a_name", "roi_b_name", "network_a", "network_b", "method", "term"),
    *("estimate", "se", "ci_low", "ci_high", "p", "q", "p_fwer", "n", "status"),
    *("homogeneity_warning", "estimate_shrunk", "estimate_std"),
]
TEST_COLUMNS = [*SIGNIFICANT_COLUMNS, "df", "q_equivalence"]
ROWS_AT_ONCE = 30_000
PAIRS_PER_TERM = 4  # in the table of each person's own correlations
LEAST_OK_SHARE = 0.9  # of the pairs, for latent to lead
# The methods that lead otherwise, best first
FALLBACKS = ("noise-matched", "disattenuated", "roi-mean", "voxel")


class ResultTables:
    """The tables of every method's effects. Their rows run over pairs, then methods, then terms.

    A table may have millions of rows, so it is made for some pairs at a time. Only the columns that
    rest on all the pairs, such as q, are worked out at once.

    Args:
        edges: The pairs of the analysis.
        design: Its design.
        groups: Each participant's Step 1 group.
        effects: Each method's effects, as pairs × tests.
        shifts: Regions × tests, true where homogeneity moves with what is tested.
        distances: The minimum distance in mm of each method that has one.
        margin: That of --equivalence, if it was given.
        jobs: Threads, or None for all the CPUs.
    """

    def __init__(
        self,
        edges: Edges,
        design: Design,
        groups: dict[str, str],
        effects: dict[str, Effects],
        shifts: Array,
        distances: dict[str, float],
        margin: float | None,
        jobs: int | None,
    ) -> None:
        self._margin, self._distances, self._shifts = margin, distances, shifts
        self._edges, self._design, self._effects = edges, design, effects
        self._people = [found.participant for found in design.observations]
        self._groups = [groups[person] for person in self._people]
        self._joint = tests_of(design, design.joint)
        # By their kind, the design's contrasts by their number, each with its place among the tests
        self._kinds: dict[str, dict[int, int]] = {"coefficient": {}, "contrast": {}, "level": {}}
        for k, place in enumerate(distinct_contrasts(design)[1]):
            self._kinds[design.contrasts[k].kind][k] = place
        tested = self._kinds["coefficient"] | self._kinds["contrast"]
        self._shrunk = {place for k, place in tested.items() if not design.contrasts[k].nuisance}
        self._is_exposed = {
            (k, method): self._noise_can_pass_for(k, method)
            for k, method in product(tested, effects)
        }
        keys = list(product(effects, {*tested.values(), *self._joint.values()}))
        self._whole = dict(zip(keys, in_threads(self._over_pairs, keys, jobs, "q"), strict=True))

    def _over_pairs(self, key: tuple[str, int]) -> dict[str, Array]:
        """Return the columns of one method and test that rest on all the pairs."""
        found, place = self._effects[key[0]], key[1]
        estimate, se, df = found.estimate[:, place], found.se[:, place], found.df[:, place]
        columns = {"q": benjamini_hochberg(found.p[:, place])}
        if place in self._shrunk:
            columns["estimate_shrunk"] = shrunk_estimates(estimate, se, t_p(estimate, se, df))
        if self._margin:
            p = equivalence_p(estimate, se, df, self._margin)
            columns["q_equivalence"] = benjamini_hochberg(p)
        return columns

    def _column(self, name: str, method: str, place: int, pairs: slice) -> Array:
        """Return one method's values of one test: a field of `Effects`, or one made from those."""
        found = self._effects[method]
        if name == "p_fwer":
            own = pairs, place
            return family_wise_p(found.statistic[own], found.largest[place], found.p[own])
        if name in vars(found):
            return np.asarray(vars(found)[name][pairs, place])
        absent = np.broadcast_to(np.nan, len(found.n))
        return self._whole[method, place].get(name, absent)[pairs]

    def _field(self, pairs: slice, methods: Sequence[str], places: list[int], name: str) -> Array:
        """Return pairs × methods × places, or × 1 for a value that a pair has once."""
        if name in vars(self._effects[methods[0]]):
            own = [vars(self._effects[method])[name][pairs] for method in methods]
            return np.stack([v[:, None] if v.ndim == 1 else v[:, places] for v in own], axis=1)
        found = np.empty((len(self._edges.pairs[pairs]), len(methods), len(places)))
        for (m, method), (k, place) in product(enumerate(methods), enumerate(places)):
            found[:, m, k] = self._column(name, method, place, pairs)
        return found

    def _frame(
        self, pairs: slice, methods: Sequence[str], labels: dict[str, list[str]], **columns: Array
    ) -> pd.DataFrame:
        """Lay out columns that broadcast to pairs × methods × terms. `labels` name the terms."""
        places = np.arange(*pairs.indices(len(self._edges.pairs)))
        return edge_table(self._edges, places, [{"method": list(methods)}, labels], **columns)

    def _noise_can_pass_for(self, number: int, method: str) -> bool:
        """Return whether a method could take a change in noise for an effect of a contrast.

        Methods that divide by λ₁λ₂ allow for noise only where it differs between fits.
        """
        allowed, contrast = METHODS[method].allows_for_noise, self._design.contrasts[number]
        if contrast.name == "Intercept" or allowed == "scans":
            return False
        included = self._design.included
        groups = np.array(self._groups)[included]
        column = pd.Series(self._design.matrix[included] @ contrast.weights).round(9)
        return allowed == "nobody" or column.groupby(groups).nunique().max() > 1

    def _homogeneity_warning(
        self, pairs: slice, methods: Sequence[str], tested: list[list[int]], places: list[int]
    ) -> Array:
        """Return where noise may pass for an effect, given the contrasts of each of these tests."""
        exposed = [[any(self._is_exposed[k, m] for k in own) for own in tested] for m in methods]
        shifted = np.asarray(self._shifts[:, places][self._edges.ends[pairs]].any(axis=1))
        return np.asarray(shifted[:, None] & np.array(exposed, dtype=bool))

    def _estimates(
        self, chosen: dict[int, int], methods: Sequence[str], pairs: slice
    ) -> pd.DataFrame:
        """Tabulate the estimate, interval and tests of some coefficients or of some differences."""
        contrasts, places = [self._design.contrasts[k] for k in chosen], list(chosen.values())
        field = partial(self._field, pairs, methods, places)
        estimate, se, df, residual_sd = map(field, ("estimate", "se", "df", "residual_sd"))
        reach, spreads = half_width(se, df), np.array([c.spread for c in contrasts])
        is_nuisance = np.array([c.nuisance for c in contrasts], dtype=bool)
        tested = [[k] for k in chosen]
        columns = {
            "estimate": estimate,
            "se": se,
            "df": df,
            "ci_low": estimate - reach,
            "ci_high": estimate + reach,
            **{name: field(name) for name in (*P_COLUMNS, "n", "status")},
            "homogeneity_warning": self._homogeneity_warning(pairs, methods, tested, places),
            "n_failed_resamples": field("failed_resamples"),
            **{k: field(k) for k in ("n_clipped", "se_analytic", "reliability", "n_clusters")},
            "min_distance": np.array([[self._distances.get(m, np.nan)] for m in methods]),
            "estimate_shrunk": np.where(is_nuisance, np.nan, field("estimate_shrunk")),
            "estimate_std": estimate * spreads / np.where(residual_sd > 0, residual_sd, np.nan),
        }
        if self._margin:  # for the same terms as have a standardised effect
            p, q = equivalence_p(estimate, se, df, self._margin), field("q_equivalence")
            columns["p_equivalence"] = np.where(np.isnan(spreads), np.nan, p)
            columns["q_equivalence"] = np.where(np.isnan(spreads), np.nan, q)
        labels = {"term": [c.name for c in contrasts]}
        if chosen is self._kinds["contrast"]:
            labels = {"factor": [c.factor for c in contrasts], "contrast": labels["term"]}
        return self._frame(pairs, methods, labels, **columns)

    def _levels(self, chosen: dict[int, int], methods: Sequence[str], pairs: slice) -> pd.DataFrame:
        """Tabulate each level's connectivity as a correlation, at the mean of the other terms."""
        contrasts = [self._design.contrasts[k] for k in chosen]
        field = partial(self._field, pairs, methods, list(chosen.values()))
        estimate, reach = field("estimate"), half_width(field("se"), field("df"))
        values = np.array([estimate, estimate - reach, estimate + reach])
        for place, method in enumerate(methods):
            values[:, :, place] = METHODS[method].scale.to_correlation(values[:, :, place])
        labels = {"factor": [c.factor for c in contrasts], "level": [c.name for c in contrasts]}
        columns = dict(zip(("correlation", "ci_low", "ci_high"), values, strict=True))
        return self._frame(pairs, methods, labels, **columns, n=field("n"), status=field("status"))

    def _joint_tests(
        self, chosen: dict[str, int], methods: Sequence[str], pairs: slice
    ) -> pd.DataFrame:
        """Tabulate the F tests of some terms that have several coefficients."""
        places = list(chosen.values())
        field = partial(self._field, pairs, methods, places)
        tested = [list(self._design.joint[term].places) for term in chosen]
        return self._frame(
            pairs,
            methods,
            {"term": list(chosen)},
            statistic=field("f"),
            df_num=np.array([len(own) for own in tested], dtype=int),
            **{name: field(name) for name in ("df", *P_COLUMNS, "n", "status")},
            homogeneity_warning=self._homogeneity_warning(pairs, methods, tested, places),
        )

    def long_tables(self) -> dict[str, LongTable]:
        """Return the tables of the coefficients, the differences, the levels and the F tests."""
        makers: dict[str, tuple[Callable[..., pd.DataFrame], dict[Any, int]]] = {
            "coefficients": (self._estimates, self._kinds["coefficient"]),
            "contrasts": (self._estimates, self._kinds["contrast"]),
            "fitted": (self._levels, self._kinds["level"]),
            "joint_tests": (self._joint_tests, self._joint),
        }
        methods, n_pairs = list(self._effects), len(self._edges.pairs)
        return {
            name: LongTable(n_pairs, len(methods) * len(chosen), partial(make, chosen, methods))
            for name, (make, chosen) in makers.items()
        }

    def tests(self, method: str, jobs: int | None) -> pd.DataFrame:
        """Return one method's rows of the terms of interest, with `TEST_COLUMNS` if they have them.

        They are those of the coefficients, and then those of the joint tests.
        """
        terms, contrasts = self._design.terms_of_interest, self._design.contrasts
        single = {k: v for k, v in self._kinds["coefficient"].items() if contrasts[k].name in terms}
        joint = {term: place for term, place in self._joint.items() if term in terms}
        table = LongTable(
            len(self._edges.pairs), len(single), partial(self._estimates, single, [method])
        )
        table = table.changed(lambda rows: rows.filter(TEST_COLUMNS))
        pieces = in_threads(table.take, table.pieces(ROWS_AT_ONCE), jobs, "tests")
        of_joint = self._joint_tests(joint, [method], slice(None)).filter(TEST_COLUMNS)
        return with_joint_tests(pd.concat(pieces, ignore_index=True), of_joint)

    def participants(
        self, pairs: Array, statistics: Statistics, matched: Statistics | None
    ) -> pd.DataFrame:
        """Return each row's own values, for the pairs in which it has both regions.

        Args:
            pairs: Pairs × 2 labels.
            statistics: Those pairs × rows.
            matched: The same at the distance of `noise-matched`, if that is among the methods.
        """
        dependence, labels = self._design.dependence, {}
        if dependence.repeated:
            labels["repeated"] = [found.value or "" for found in self._design.observations]
        if dependence.cluster:
            labels["cluster"] = [dependence.cluster_of.get(person, "") for person in self._people]
        given, absent = statistics.given(), np.full(statistics.volumes.shape, np.nan)
        present, far = statistics.volumes > 0, dict[str, Array]()
        for ending, own in (("", given), ("_matched", matched.given() if matched else {})):
            has_far_pairs = own.get("far_volumes", absent) > 0
            far |= {k + ending: np.where(has_far_pairs, own.get(k, absent), np.nan) for k in "cs"}
        pair, person = np.nonzero(present)
        return pd.DataFrame(
            {
                "roi_a": pairs[pair, 0],
                "roi_b": pairs[pair, 1],
                "participant_id": as_categorical(self._people, person),
                **{name: as_categorical(values, person) for name, values in labels.items()},
                "group": as_categorical(self._groups, person),
                "y": given.get("y", absent)[present],
                "v0": given.get("v0", absent)[present],
                "volumes": statistics.volumes[present].astype(int),
                "roi_mean_r": np.tanh(statistics.mean_z[present] / 2),
                "included": self._design.included[person],
                **{name: values[present] for name, values in far.items()},
            }
        )

    def _matrix(self, names: list[str], name: str, method: str, place: int) -> pd.DataFrame:
        (a, b), matrix = self._edges.ends.T, np.full((len(names), len(names)), np.nan)
        matrix[a, b] = matrix[b, a] = self._column(name, method, place, slice(None))
        frame = pd.DataFrame(matrix, columns=names)
        frame.insert(0, "roi_name", names, allow_duplicates=True)
        return frame

    def matrices(self) -> dict[tuple[str, str, str], Callable[[], pd.DataFrame]]:
        """Return what makes each region × region table, by its method, term and quantity.

        The terms of sites and clusters have none.
        """
        edges, design = self._edges, self._design
        names = [edges.names[label] for label in edges.labels]
        if len(set(names)) < len(names):
            names = [f"{edges.names[label]} ({label})" for label in edges.labels]
        single = {
            design.contrasts[k].name: place for k, place in self._kinds["coefficient"].items()
        }
        wanted = {"Intercept", *design.terms_of_interest}
        wanted |= {c.name for c in design.contrasts if c.kind == "coefficient" and not c.nuisance}
        found: dict[tuple[str, str, str], Callable[[], pd.DataFrame]] = {}
        for terms, columns in ((single, ("estimate", "se", *P_COLUMNS)), (self._joint, P_COLUMNS)):
            for name, method, (term, place) in product(columns, self._effects, terms.items()):
                own = name, method, place
                if term in wanted and np.isfinite(self._column(*own, slice(None))).any():
                    found[method, term, name] = partial(self._matrix, names, *own)
        return found


def significant_table(
    leading: pd.DataFrame, terms: list[str], networks: dict[int, str], checks: pd.DataFrame
) -> pd.DataFrame:
    """Return the rows that pass a correction for the number of pairs, by term and then by p.

    Args:
        leading: The primary method's rows of the coefficients and the joint tests.
        terms: The terms of interest, in order.
        networks: The name of each region's network, by its label.
        checks: The table of checks, which says whether each holds.
    """
    rows = leading[leading.term.isin(terms) & is_significant(leading)]
    rows = rows.assign(
        network_a=rows.roi_a.map(networks).astype("string"),
        network_b=rows.roi_b.map(networks).astype("string"),
        order=[terms.index(term) for term in rows.term],
    )
    rows = rows.sort_values(["order", "p"], kind="stable")[SIGNIFICANT_COLUMNS]
    keys = ["roi_a", "roi_b", "term"]
    found = rows[keys].merge(checks[[*keys, "check", "holds"]], how="left")
    for name in CHECKS:
        rows[f"holds_{name}"] = found.holds.array[(found.check == name).to_numpy()]
    return rows.reset_index(drop=True)


def agreement_table(effects: dict[str, Effects], terms: dict[str, int]) -> pd.DataFrame | None:
    """Compare `latent` with each method that needs no kernel, where both have an estimate.

    The ratio of sizes is that of the estimates' root mean squares, which favours neither.

    Args:
        effects: Each method's effects.
        terms: Those to compare, with their places among the contrasts.

    Returns:
        The table, or None if there is nothing to compare.
    """
    if "latent" not in effects:
        return None
    rows = []
    for (term, k), method in product(terms.items(), at_a_distance(effects)):
        both = np.array([effects[name].estimate[:, k] for name in ("latent", method)])
        latent, other = both[:, np.isfinite(both).all(axis=0)]
        if len(latent):
            r = np.corrcoef(latent, other)[0, 1] if len(latent) > 2 else np.nan
            ratio = np.linalg.norm(latent) / np.linalg.norm(other)
            rows.append((method, term, len(latent), r, ratio, (latent * other > 0).mean()))
    columns = ["method", "term", "n_edges", "correlation", "size_ratio", "same_sign"]
    return pd.DataFrame(rows, columns=columns) if rows else None


def _positions(design: Design, variables: list[str]) -> pd.DataFrame:
    """Tabulate each analysed row's place along the first variable, and its level of another."""
    values = design.dependence.values
    along, factors = values[variables[0]], [k for k in variables[1:] if values[k].dtype != float]
    is_factor = along.dtype != float
    return pd.DataFrame(
        {
            "participant_id": [found.participant for found in design.analysed],
            "variable": variables[0],
            "x": (along.cat.codes if is_factor else along).to_numpy(float),
            "level": along.to_numpy(str) if is_factor else "",
            "series": values[factors[0]].to_numpy(str) if factors else "",
        }
    )


def paired_table(design: Design, data: PairData, leading: Effects) -> pd.DataFrame | None:
    """Return each person's own correlations in the clearest pairs of each term within people.

    There is no table if no term varies within people, or only curves do.

    Args:
        design: That of the analysis.
        data: The statistics of every pair, from either source.
        leading: The primary method's effects.
    """
    basis = {design.contrasts[k].name for k in design.basis_places}
    within = {term: own for term, own in design.dependence.within.items() if term not in basis}
    parts = []
    for term, variables in within.items():
        p = leading.p[:, tests_of(design, [term])[term]]
        places = np.argsort(p, kind="stable")[:PAIRS_PER_TERM]
        positions = _positions(design, variables)
        statistics = data.statistics.take(places).read().each(lambda v: v[:, design.included])
        for k, (a, b) in enumerate(data.pairs[places]):
            labels = pd.DataFrame({"term": term, "roi_a": a, "roi_b": b}, positions.index)
            rows = labels.join(positions).assign(roi_mean_r=np.tanh(statistics.mean_z[k] / 2))
            parts.append(rows[statistics.volumes[k] > 0])
    return pd.concat(parts, ignore_index=True) if parts else None


def choose_primary(methods: list[str], latent_is_ok: Array | None, asked: str) -> Primary:
    """Choose the method that an analysis leads with. No effect's size or p has a say in it.

    Args:
        methods: Those that were fitted.
        latent_is_ok: If `latent` is among them, whether its status is ok in each pair for all the
            coefficients of interest. With none of those, the first of all stands in.
        asked: The value of --primary: a method, or "auto".
    """
    if asked != "auto":
        return Primary(method=asked, reason="it was named with --primary")
    if len(methods) == 1:
        return Primary(method=methods[0], reason="it is the only method that was asked for")
    fallback = next((name for name in FALLBACKS if name in methods), methods[0])
    if (ok := latent_is_ok) is None:
        return Primary(method=fallback, reason="latent was not asked for")
    share = f"latent is ok for {ok.sum():,} of {counted(len(ok), 'pair')}"
    if ok.sum() >= LEAST_OK_SHARE * len(ok) - 1e-9:
        return Primary(method="latent", reason=f"{share}, which is at least nine in ten")
    reason = f"{share}, which is under nine in ten"
    if not METHODS[fallback].uses_distance:
        reason += f", and {FALLBACKS[0]} was not among the methods"
    return Primary(method=fallback, reason=reason)


def left_out_table(
    design: Design, set_aside: dict[Scan, str], before: list[LeftOut]
) -> pd.DataFrame:
    """Return a row for each scan or participant that is left out, of all regions or of one.

    `set_aside` has the reasons of the scans that --leave-out or --where took out, and `before`
    those that were left out before the design was made.
    """
    in_design = {scan for found in design.observations for scan in found.scans}
    outside = {scan: why for scan, why in set_aside.items() if scan not in in_design}
    rows = [LeftOut(scan.participant, scan.run, None, why) for scan, why in outside.items()]
    rows += before
    for found in design.observations:
        if reason := design.left_out.get(found.name):
            by_run = {scan.run: set_aside.get(scan, reason) for scan in found.scans}
            if not found.column and len(set(by_run.values())) == 1:
                by_run = {"": reason}
            rows += [LeftOut(found.participant, run, None, why) for run, why in by_run.items()]
    rows.sort(key=lambda row: row.roi is not None)
    frame = pd.DataFrame(rows, columns=LeftOut._fields)
    return frame.astype("string").assign(roi=frame.roi.astype("Int64"))
