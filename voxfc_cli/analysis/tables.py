"""The tables that people open, made from the edge fits, and the method that leads in them."""

from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.contrasts import Contrast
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
from voxfc_cli.results import CHECKS, LeftOut, Primary, is_significant
from voxfc_cli.significance import benjamini_hochberg, equivalence_p, half_width, t_p

MATRIX_COLUMNS = ("estimate", "se", "p", "q", "p_fwer")
SIGNIFICANT_COLUMNS = [
    *("roi_a", "roi_b", "roi_a_name", "roi_b_name", "network_a", "network_b", "method", "term"),
    *("estimate", "se", "ci_low", "ci_high", "p", "q", "p_fwer", "n", "status"),
    *("homogeneity_warning", "estimate_shrunk", "estimate_std"),
]
PAIRS_PER_TERM = 4  # in the table of each person's own correlations
LEAST_OK_SHARE = 0.9  # of the pairs, for latent to lead
# The methods that lead otherwise, best first
FALLBACKS = ("noise-matched", "disattenuated", "roi-mean", "voxel")


class ResultTables:
    """The tables of every method's effects. Their rows run over pairs, then methods, then terms.

    Args:
        edges: The pairs of the analysis.
        design: Its design.
        groups: Each participant's Step 1 group.
        effects: Each method's effects, as pairs × tests.
        shifts: Regions × tests, true where homogeneity moves with what is tested.
        distances: The minimum distance in mm of each method that has one.
        margin: That of --equivalence, if it was given.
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
    ) -> None:
        self._margin = margin
        self._distances = np.array([distances.get(method, np.nan) for method in effects])
        self._edges, self._design, self._effects = edges, design, effects
        self._places = distinct_contrasts(design)[1]
        self._shifted = shifts[edges.ends[:, 0]] | shifts[edges.ends[:, 1]]
        self._people = [found.participant for found in design.observations]
        self._groups = [groups[person] for person in self._people]

    def _frame(self, labels: dict[str, list[str]], **columns: Array) -> pd.DataFrame:
        """Lay out columns that broadcast to pairs × methods × terms. `labels` name the terms."""
        axes, every = [{"method": list(self._effects)}, labels], np.arange(len(self._edges.pairs))
        return edge_table(self._edges, every, axes, **columns)

    def _field(self, name: str, places: list[int] | None = None) -> Array:
        """Return a field of the effects as pairs × methods × places, or × 1 with no `places`."""
        stacked = np.stack([getattr(found, name) for found in self._effects.values()], axis=1)
        return stacked[:, :, None] if places is None else stacked[:, :, places]

    def _of_kind(self, kind: str) -> tuple[list[Contrast], list[int]]:
        """Return the contrasts of one kind, and their places among the distinct contrasts."""
        contrasts = self._design.contrasts
        chosen = [k for k, contrast in enumerate(contrasts) if contrast.kind == kind]
        return [contrasts[k] for k in chosen], [self._places[k] for k in chosen]

    def _noise_can_pass_for(self, contrast: Contrast, method: str) -> bool:
        """Return whether this method could take a change in noise for an effect of the contrast.

        Methods that divide by λ₁λ₂ allow for noise only where it differs between fits.
        """
        allowed = METHODS[method].allows_for_noise
        if contrast.name == "Intercept" or allowed == "scans":
            return False
        included = self._design.included
        groups = np.array(self._groups)[included]
        column = pd.Series(self._design.matrix[included] @ contrast.weights).round(9)
        return allowed == "nobody" or column.groupby(groups).nunique().max() > 1

    def _p_values(self, places: list[int]) -> dict[str, Array]:
        """Return the p, q and family-wise p of the tests at these places."""
        p, p_fwer = self._field("p", places), self._field("statistic", places)
        for (m, found), (k, place) in product(enumerate(self._effects.values()), enumerate(places)):
            p_fwer[:, m, k] = family_wise_p(p_fwer[:, m, k], found.largest[place], p[:, m, k])
        return {"p": p, "q": benjamini_hochberg(p), "p_fwer": p_fwer}

    def _homogeneity_warning(self, tested: list[list[Contrast]], places: list[int]) -> Array:
        """Return where noise may pass for an effect, given the contrasts of each of these tests."""
        exposed = [
            [any(self._noise_can_pass_for(c, method) for c in own) for own in tested]
            for method in self._effects
        ]
        return np.asarray(self._shifted[:, None, places] & np.array(exposed, dtype=bool))

    def _tests(self, kind: str) -> dict[str, Array]:
        """Return the columns, in order, of the table of one kind of contrast."""
        contrasts, places = self._of_kind(kind)
        estimate, se, df = (self._field(name, places) for name in ("estimate", "se", "df"))
        shrunk, reach = np.full(estimate.shape, np.nan), half_width(se, df)
        for m, (k, contrast) in product(range(len(self._effects)), enumerate(contrasts)):
            if kind != "level" and not contrast.nuisance:
                own = estimate[:, m, k], se[:, m, k]
                shrunk[:, m, k] = shrunk_estimates(*own, t_p(*own, df[:, m, k]))
        spreads, residual_sd = np.array([c.spread for c in contrasts]), self._field("residual_sd")
        columns = {
            "estimate": estimate,
            "se": se,
            "df": df,
            "ci_low": estimate - reach,
            "ci_high": estimate + reach,
            **self._p_values(places),
            "n": self._field("n"),
            "status": self._field("status", places),
            "homogeneity_warning": self._homogeneity_warning([[c] for c in contrasts], places),
            "n_failed_resamples": self._field("failed_resamples", places),
            "n_clipped": self._field("n_clipped"),
            "se_analytic": self._field("se_analytic", places),
            "reliability": self._field("reliability"),
            "n_clusters": self._field("n_clusters"),
            "min_distance": self._distances[:, None],
            "estimate_shrunk": shrunk,
            "estimate_std": estimate * spreads / np.where(residual_sd > 0, residual_sd, np.nan),
        }
        if self._margin:  # for the same terms as have a standardised effect
            p = np.where(np.isnan(spreads), np.nan, equivalence_p(estimate, se, df, self._margin))
            columns |= {"p_equivalence": p, "q_equivalence": benjamini_hochberg(p)}
        return columns

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The estimate, interval and tests of each coefficient."""
        terms = [contrast.name for contrast in self._of_kind("coefficient")[0]]
        return self._frame({"term": terms}, **self._tests("coefficient"))

    def contrasts(self) -> pd.DataFrame:
        """Return the estimate, interval and tests of each difference between two levels."""
        contrasts = self._of_kind("contrast")[0]
        labels = {"factor": [c.factor for c in contrasts], "contrast": [c.name for c in contrasts]}
        return self._frame(labels, **self._tests("contrast"))

    def fitted(self) -> pd.DataFrame:
        """Return each level's connectivity as a correlation, at the mean of the other terms."""
        contrasts, tests = self._of_kind("level")[0], self._tests("level")
        values = np.array([tests["estimate"], tests["ci_low"], tests["ci_high"]])
        for place, method in enumerate(self._effects):
            values[:, :, place] = METHODS[method].scale.to_correlation(values[:, :, place])
        labels = {"factor": [c.factor for c in contrasts], "level": [c.name for c in contrasts]}
        columns = dict(zip(("correlation", "ci_low", "ci_high"), values, strict=True))
        return self._frame(labels, **columns, n=tests["n"], status=tests["status"])

    @cached_property
    def joint_tests(self) -> pd.DataFrame:
        """The F test of each term that has several coefficients."""
        design = self._design
        places = list(tests_of(design, design.joint).values())
        tested = [[design.contrasts[k] for k in term.places] for term in design.joint.values()]
        return self._frame(
            {"term": list(design.joint)},
            statistic=self._field("f", places),
            df_num=np.array([len(own) for own in tested], dtype=int),
            df=self._field("df", places),
            **self._p_values(places),
            n=self._field("n"),
            status=self._field("status", places),
            homogeneity_warning=self._homogeneity_warning(tested, places),
        )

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

    def matrices(self) -> dict[tuple[str, str, str], pd.DataFrame]:
        """Return region × region tables by method, term and quantity.

        The terms of sites and clusters have none.
        """
        edges, coefficients = self._edges, self._of_kind("coefficient")[0]
        names = [edges.names[label] for label in edges.labels]
        if len(set(names)) < len(names):
            names = [f"{edges.names[label]} ({label})" for label in edges.labels]
        wanted = {"Intercept", *self._design.terms_of_interest}
        wanted |= {contrast.name for contrast in coefficients if not contrast.nuisance}
        found, (a, b) = {}, edges.ends.T
        for table, column in product((self.coefficients, self.joint_tests), MATRIX_COLUMNS):
            if table.empty or column not in table:
                continue
            terms = table.term.cat.categories
            values = table[column].to_numpy().reshape(len(a), -1, len(terms))
            for (m, method), (k, term) in product(enumerate(self._effects), enumerate(terms)):
                if term in wanted and np.isfinite(values[:, m, k]).any():
                    matrix = np.full((len(names), len(names)), np.nan)
                    matrix[a, b] = matrix[b, a] = values[:, m, k]
                    frame = pd.DataFrame(matrix, columns=names)
                    frame.insert(0, "roi_name", names, allow_duplicates=True)
                    found[method, term, column] = frame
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


def paired_table(design: Design, data: PairData, leading: pd.DataFrame) -> pd.DataFrame | None:
    """Return each person's own correlations in the clearest pairs of each term within people.

    There is no table if no term varies within people, or only curves do.

    Args:
        design: That of the analysis.
        data: The statistics of every pair, from either source.
        leading: The primary method's rows of the table of coefficients.
    """
    basis = {design.contrasts[k].name for k in design.basis_places}
    within = {term: own for term, own in design.dependence.within.items() if term not in basis}
    parts = []
    for term, variables in within.items():
        p = leading.p[leading.term == term].to_numpy()
        places = np.argsort(p, kind="stable")[:PAIRS_PER_TERM]
        positions = _positions(design, variables)
        statistics = data.statistics.take(places).read().each(lambda v: v[:, design.included])
        for k, (a, b) in enumerate(data.pairs[places]):
            labels = pd.DataFrame({"term": term, "roi_a": a, "roi_b": b}, positions.index)
            rows = labels.join(positions).assign(roi_mean_r=np.tanh(statistics.mean_z[k] / 2))
            parts.append(rows[statistics.volumes[k] > 0])
    return pd.concat(parts, ignore_index=True) if parts else None


def choose_primary(coefficients: pd.DataFrame, terms: list[str], asked: str) -> Primary:
    """Choose the method that an analysis leads with. No effect's size or p has a say in it.

    Args:
        coefficients: The table of every method's coefficients, whose statuses decide.
        terms: The coefficients of interest. With none, the first of all stands in.
        asked: The value of --primary: a method, or "auto".
    """
    methods = list(dict.fromkeys(coefficients.method))
    if asked != "auto":
        return Primary(method=asked, reason="it was named with --primary")
    if len(methods) == 1:
        return Primary(method=methods[0], reason="it is the only method that was asked for")
    fallback = next((name for name in FALLBACKS if name in methods), methods[0])
    rows = coefficients[
        (coefficients.method == "latent") & coefficients.term.isin(terms or coefficients.term[:1])
    ]
    if rows.empty:
        return Primary(method=fallback, reason="latent was not asked for")
    ok = (rows.status == "ok").groupby([rows.roi_a, rows.roi_b]).all()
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
