"""Step 2's arrays as the tables that people open.

The short table: the primary method's pairs that pass a correction for their number.

Each person's own correlations in the clearest pairs of a term that varies within people.

The method that an analysis leads with. No effect's size or p has a say in it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.contrasts import Contrast
from voxfc_cli.design.edge_table import edge_table, texts
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import distinct_contrasts
from voxfc_cli.errors import counted
from voxfc_cli.glm.edges import PairData
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.results import FDR, LeftOut, Primary
from voxfc_cli.significance import benjamini_hochberg, t_test

MATRIX_COLUMNS = ("estimate", "se", "p", "q", "p_fwer")


@dataclass(frozen=True)
class _Tests:
    """Columns of a table, in its order. Each broadcasts to pairs × methods × terms."""

    estimate: Array
    se: Array
    df: Array
    ci_low: Array
    ci_high: Array
    p: Array
    q: Array
    p_fwer: Array
    n: Array
    status: Array
    homogeneity_warning: Array
    n_failed_resamples: Array
    n_clipped: Array
    se_analytic: Array
    reliability: Array
    n_clusters: Array


class ResultTables:
    """Rows run over pairs, then methods, then terms."""

    def __init__(
        self,
        edges: Edges,
        design: Design,
        groups: dict[str, str],
        effects: dict[str, Effects],
        shifts: Array,
    ) -> None:
        self._edges, self._design, self._effects = edges, design, effects
        self._places = distinct_contrasts(design)[1]
        self._regions = edges.ends
        self._shifted = shifts[self._regions[:, 0]] | shifts[self._regions[:, 1]]
        self._people = [found.participant for found in design.observations]
        self._groups = [groups[person] for person in self._people]
        self._names = [edges.names[label] for label in edges.labels]

    def _frame(self, labels: dict[str, list[str]], **columns: Array) -> pd.DataFrame:
        """`labels` name the terms, and each column broadcasts to pairs × methods × terms."""
        axes, every = [{"method": list(self._effects)}, labels], np.arange(len(self._regions))
        return edge_table(self._edges, every, axes, **columns)

    def _field(self, name: str, places: list[int] | None = None) -> Array:
        stacked = np.stack([getattr(found, name) for found in self._effects.values()], axis=1)
        return stacked[:, :, None] if places is None else stacked[:, :, places]

    def _questions(self, kind: str) -> tuple[list[Contrast], list[int]]:
        chosen = [
            (q, k)
            for q, k in zip(self._design.contrasts, self._places, strict=True)
            if q.kind == kind
        ]
        return [contrast for contrast, _ in chosen], [place for _, place in chosen]

    def _noise_can_pass_for(self, contrast: Contrast, method: str) -> bool:
        """Methods that divide by λ₁λ₂ allow for noise only where it differs between fits."""
        allowed = METHODS[method].allows_for_noise
        if contrast.name == "Intercept" or allowed == "scans":
            return False
        included = self._design.included
        groups = np.array(self._groups)[included]
        column = pd.Series(self._design.matrix[included] @ contrast.weights).round(9)
        return allowed == "nobody" or column.groupby(groups).nunique().max() > 1

    def _tests(self, kind: str) -> _Tests:
        contrasts, places = self._questions(kind)
        estimate, se, df = (self._field(name, places) for name in ("estimate", "se", "df"))
        p, half_width = t_test(estimate, se, df)
        family = self._field("statistic", places)
        for m, found in enumerate(self._effects.values()):
            for k, place in enumerate(places):
                family[:, m, k] = family_wise_p(family[:, m, k], found.largest[place], p[:, m, k])
        exposed = np.array(
            [[self._noise_can_pass_for(q, m) for q in contrasts] for m in self._effects], dtype=bool
        )
        return _Tests(
            estimate=estimate,
            se=se,
            df=df,
            ci_low=estimate - half_width,
            ci_high=estimate + half_width,
            p=p,
            q=benjamini_hochberg(p),
            p_fwer=family,
            n=self._field("n"),
            status=self._field("status", places),
            homogeneity_warning=self._shifted[:, None, places] & exposed,
            n_failed_resamples=self._field("failed_resamples", places),
            n_clipped=self._field("n_clipped"),
            se_analytic=self._field("se_analytic", places),
            reliability=self._field("reliability"),
            n_clusters=self._field("n_clusters"),
        )

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        terms = [contrast.name for contrast in self._questions("coefficient")[0]]
        return self._frame({"term": terms}, **vars(self._tests("coefficient")))

    def contrasts(self) -> pd.DataFrame:
        contrasts = self._questions("contrast")[0]
        labels = {"factor": [q.factor for q in contrasts], "contrast": [q.name for q in contrasts]}
        return self._frame(labels, **vars(self._tests("contrast")))

    def fitted(self) -> pd.DataFrame:
        """Each level's connectivity as a correlation, at the sample's mean of the other terms."""
        contrasts, tests = self._questions("level")[0], self._tests("level")
        r, low, high = on_scales = np.array([tests.estimate, tests.ci_low, tests.ci_high])
        for place, method in enumerate(self._effects):
            on_scales[:, :, place] = METHODS[method].scale.to_correlation(on_scales[:, :, place])
        labels = {"factor": [q.factor for q in contrasts], "level": [q.name for q in contrasts]}
        return self._frame(
            labels, correlation=r, ci_low=low, ci_high=high, n=tests.n, status=tests.status
        )

    def joint_tests(self) -> pd.DataFrame:
        joint = self._design.joint
        statistic, df, p = np.moveaxis(self._field("joint", list(range(len(joint)))), 3, 0)
        status = np.zeros(p.shape, dtype=int)
        for k, places in enumerate(joint.values()):
            status[:, :, k] = self._field("status", places).max(axis=2)
        columns = {
            "statistic": statistic,
            "df_num": np.array([len(places) for places in joint.values()], dtype=int),
            "df": df,
            "p": p,
            "q": benjamini_hochberg(p),
            "n": self._field("n"),
            "status": np.where(np.isnan(p) & (status < Status.NO_SIGNAL), Status.TOO_FEW, status),
        }
        return self._frame({"term": list(joint)}, **columns)

    def participants(self, pairs: Array, statistics: Statistics) -> pd.DataFrame:
        """Each row's own values, for the pairs in which it has both regions."""
        dependence, labels = self._design.dependence, {}
        if dependence.repeated:
            labels["repeated"] = [found.value or "" for found in self._design.observations]
        if dependence.cluster:
            labels["cluster"] = [dependence.cluster_of.get(person, "") for person in self._people]
        given, absent = statistics.given(), np.full(statistics.volumes.shape, np.nan)
        shared, far = statistics.volumes > 0, given.get("far_volumes", absent) > 0
        present = shared | far
        pair, person = np.nonzero(present)
        return pd.DataFrame(
            {
                "roi_a": pairs[pair, 0],
                "roi_b": pairs[pair, 1],
                "participant_id": texts(self._people, person),
                **{name: texts(values, person) for name, values in labels.items()},
                "group": texts(self._groups, person),
                "y": given.get("y", absent)[present],
                "v0": given.get("v0", absent)[present],
                "volumes": statistics.volumes[present].astype(int),
                "roi_mean_r": np.where(shared, np.tanh(statistics.mean_z / 2), np.nan)[present],
                "included": self._design.included[person],
                **{k: np.where(far, given.get(k, absent), np.nan)[present] for k in "cs"},
            }
        )

    def matrices(self) -> dict[tuple[str, str, str], pd.DataFrame]:
        """Region × region tables of each quantity, for the terms other than site."""
        contrasts = self._questions("coefficient")[0]
        shape = (len(self._regions), len(self._effects), len(contrasts))
        names = self._names
        if len(set(names)) < len(names):
            names = [
                f"{name} ({label})" for name, label in zip(names, self._edges.labels, strict=True)
            ]
        found, (a, b) = {}, self._regions.T
        for column in MATRIX_COLUMNS:
            values = self.coefficients[column].to_numpy().reshape(shape)
            for m, method in enumerate(self._effects):
                for k, contrast in enumerate(contrasts):
                    wanted = contrast.name == "Intercept" or not contrast.nuisance
                    if wanted and np.isfinite(values[:, m, k]).any():
                        matrix = np.full((len(names), len(names)), np.nan)
                        matrix[a, b] = matrix[b, a] = values[:, m, k]
                        frame = pd.DataFrame(matrix, columns=names)
                        frame.insert(0, "roi_name", names, allow_duplicates=True)
                        found[method, contrast.name, column] = frame
        return found


COLUMNS = [
    *("roi_a", "roi_b", "roi_a_name", "roi_b_name", "network_a", "network_b", "method", "term"),
    *("estimate", "se", "ci_low", "ci_high", "p", "q", "p_fwer", "n", "status"),
    "homogeneity_warning",
]


def significant_table(
    leading: pd.DataFrame, terms: list[str], networks: dict[int, str]
) -> pd.DataFrame:
    """By term and then by p. `leading` has the primary method's coefficients."""
    rows = leading[leading.term.isin(terms) & ((leading.q < FDR) | (leading.p_fwer < FDR))]
    rows = rows.assign(
        network_a=rows.roi_a.map(networks).astype("string"),
        network_b=rows.roi_b.map(networks).astype("string"),
        order=[terms.index(term) for term in rows.term],
    )
    return rows.sort_values(["order", "p"], kind="stable")[COLUMNS].reset_index(drop=True)


PAIRS_PER_TERM = 4


def _lines(design: Design, variables: list[str]) -> pd.DataFrame:
    """Where each analysed row lies along the first variable, and its level of another factor."""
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


def paired_table(design: Design, data: PairData, leading: pd.DataFrame) -> pd.DataFrame:
    """`leading` has the primary method's coefficients."""
    parts = []
    for term, variables in design.dependence.within.items():
        p = leading.p[leading.term == term].to_numpy()
        places, lines = np.argsort(p, kind="stable")[:PAIRS_PER_TERM], _lines(design, variables)
        statistics = data.statistics.take(places).read().each(lambda v: v[:, design.included])
        for k, (a, b) in enumerate(data.pairs[places]):
            labels = pd.DataFrame({"term": term, "roi_a": a, "roi_b": b}, lines.index)
            rows = labels.join(lines).assign(roi_mean_r=np.tanh(statistics.mean_z[k] / 2))
            parts.append(rows[statistics.volumes[k] > 0])
    return pd.concat(parts, ignore_index=True)


LEAST_OK_SHARE = 0.9
FALLBACKS = ("disattenuated", "roi-mean", "voxel")


def choose_primary(coefficients: pd.DataFrame, terms: list[str], asked: str) -> Primary:
    """`terms` are those of interest, if any."""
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
    tally = f"latent is ok for {ok.sum():,} of {counted(len(ok), 'pair')}"
    if ok.sum() >= LEAST_OK_SHARE * len(ok) - 1e-9:
        return Primary(method="latent", reason=f"{tally}, which is at least nine in ten")
    reason = f"{tally}, which is under nine in ten"
    if fallback != FALLBACKS[0]:
        reason += f", and {FALLBACKS[0]} was not among the methods"
    return Primary(method=fallback, reason=reason)


def left_out_table(design: Design, before: list[LeftOut]) -> pd.DataFrame:
    """Return a row for each scan or participant that is left out, of all regions or of one.

    `before` are those that were left out before the design was made.
    """
    rows = list(before)
    for found in design.observations:
        if reason := design.left_out.get(found.name):
            runs = [scan.run for scan in found.scans] if found.column else [""]
            rows += [LeftOut(found.participant, run, None, reason) for run in runs]
    rows.sort(key=lambda row: row.roi is not None)
    frame = pd.DataFrame(rows, columns=LeftOut._fields)
    return frame.astype("string").assign(roi=frame.roi.astype("Int64"))
