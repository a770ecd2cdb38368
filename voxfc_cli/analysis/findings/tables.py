"""Step 2's arrays as the tables that people open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from voxfc_cli.analysis.findings.layout import pair_table, texts
from voxfc_cli.analysis.inference.planning import distinct_questions
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.inputs.design.questions import Question
from voxfc_cli.model import Array
from voxfc_cli.model.inference import benjamini_hochberg, t_test
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.inference.permutation import family_wise_p
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.statistics import Statistics
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.result_files import MATRIX_COLUMNS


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
        self, selection: Selection, design: Design, effects: dict[str, Effects], shifts: Array
    ) -> None:
        self._selection, self._design, self._effects = selection, design, effects
        self._places = distinct_questions(design)[1]
        self._regions = np.searchsorted(selection.labels, selection.pairs)
        self._shifted = shifts[self._regions[:, 0]] | shifts[self._regions[:, 1]]
        self._people = [found.participant for found in design.observations]
        self._groups = [selection.grouping.participants[person] for person in self._people]
        self._names = [selection.grouping.names[label] for label in selection.labels]

    def _frame(self, labels: dict[str, list[str]], **columns: Array) -> pd.DataFrame:
        """`labels` name the terms, and each column broadcasts to pairs × methods × terms."""
        axes, every = [{"method": list(self._effects)}, labels], np.arange(len(self._regions))
        return pair_table(self._selection, every, axes, **columns)

    def _field(self, name: str, places: list[int] | None = None) -> Array:
        stacked = np.stack([getattr(found, name) for found in self._effects.values()], axis=1)
        return stacked[:, :, None] if places is None else stacked[:, :, places]

    def _questions(self, kind: str) -> tuple[list[Question], list[int]]:
        chosen = [
            (q, k)
            for q, k in zip(self._design.questions, self._places, strict=True)
            if q.kind == kind
        ]
        return [question for question, _ in chosen], [place for _, place in chosen]

    def _noise_can_pass_for(self, question: Question, method: str) -> bool:
        """Methods that divide by λ₁λ₂ allow for noise only where it differs between fits."""
        allowed = METHODS[method].allows_for_noise
        if question.name == "Intercept" or allowed == "scans":
            return False
        included = self._design.included
        groups = np.array(self._groups)[included]
        column = pd.Series(self._design.matrix[included] @ question.weights).round(9)
        return allowed == "nobody" or column.groupby(groups).nunique().max() > 1

    def _tests(self, kind: str) -> _Tests:
        questions, places = self._questions(kind)
        estimate, se, df = (self._field(name, places) for name in ("estimate", "se", "df"))
        p, half_width = t_test(estimate, se, df)
        family = self._field("statistic", places)
        for m, found in enumerate(self._effects.values()):
            for k, place in enumerate(places):
                family[:, m, k] = family_wise_p(family[:, m, k], found.largest[place], p[:, m, k])
        exposed = np.array(
            [[self._noise_can_pass_for(q, m) for q in questions] for m in self._effects], dtype=bool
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
            status=self._field("verdict", places),
            homogeneity_warning=self._shifted[:, None, places] & exposed,
            n_failed_resamples=self._field("failed_resamples", places),
            n_clipped=self._field("n_clipped"),
            se_analytic=self._field("se_analytic", places),
            reliability=self._field("reliability"),
            n_clusters=self._field("n_clusters"),
        )

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        terms = [question.name for question in self._questions("coefficient")[0]]
        return self._frame({"term": terms}, **vars(self._tests("coefficient")))

    def contrasts(self) -> pd.DataFrame:
        questions = self._questions("contrast")[0]
        labels = {"factor": [q.factor for q in questions], "contrast": [q.name for q in questions]}
        return self._frame(labels, **vars(self._tests("contrast")))

    def fitted(self) -> pd.DataFrame:
        """Each level's connectivity as a correlation, at the sample's mean of the other terms."""
        questions, tests = self._questions("level")[0], self._tests("level")
        r, low, high = (np.tanh(v / 2) for v in (tests.estimate, tests.ci_low, tests.ci_high))
        labels = {"factor": [q.factor for q in questions], "level": [q.name for q in questions]}
        return self._frame(
            labels, correlation=r, ci_low=low, ci_high=high, n=tests.n, status=tests.status
        )

    def joint_tests(self) -> pd.DataFrame:
        joint = self._design.joint
        statistic, df, p = np.moveaxis(self._field("joint", list(range(len(joint)))), 3, 0)
        verdict = np.zeros(p.shape, dtype=int)
        for k, places in enumerate(joint.values()):
            verdict[:, :, k] = self._field("verdict", places).max(axis=2)
        columns = {
            "statistic": statistic,
            "df_num": np.array([len(places) for places in joint.values()], dtype=int),
            "df": df,
            "p": p,
            "q": benjamini_hochberg(p),
            "n": self._field("n"),
            "status": np.where(
                np.isnan(p) & (verdict < Verdict.NO_SIGNAL), Verdict.TOO_FEW, verdict
            ),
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

    def matrices(self) -> dict[str, pd.DataFrame]:
        """Region × region tables of each quantity, for the terms other than site."""
        questions = self._questions("coefficient")[0]
        shape = (len(self._regions), len(self._effects), len(questions))
        names = self._names
        if len(set(names)) < len(names):
            names = [
                f"{name} ({label})"
                for name, label in zip(names, self._selection.labels, strict=True)
            ]
        found, (a, b) = {}, self._regions.T
        for column in MATRIX_COLUMNS:
            values = self.coefficients[column].to_numpy().reshape(shape)
            for m, method in enumerate(self._effects):
                for k, question in enumerate(questions):
                    wanted = question.name == "Intercept" or not question.nuisance
                    if wanted and np.isfinite(values[:, m, k]).any():
                        matrix = np.full((len(names), len(names)), np.nan)
                        matrix[a, b] = matrix[b, a] = values[:, m, k]
                        frame = pd.DataFrame(matrix, columns=names)
                        frame.insert(0, "roi_name", names, allow_duplicates=True)
                        found[f"{method} {question.name} {column}"] = frame
        return found
