"""Clusters of dependent rows, those of one person or family, and their correction (CR2)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.equations import Basis, one_if_alike
from voxfc_cli.glm.small_sample import MAX_UNSEEN_SHARE


@dataclass(frozen=True)
class Clusters:
    """The clusters of a design. Its length is their number.

    Attributes:
        of_row: Each row's cluster. They are numbered from 0, from the smallest to the largest.
    """

    of_row: Array

    @classmethod
    def of(cls, labels: Array) -> "Clusters":
        """Make a cluster of the rows that share each label.

        >>> Clusters.of(np.array(["a", "b", "a"])).of_row.tolist()
        [1, 0, 1]
        """
        _, first, of_row, sizes = np.unique(
            labels, return_index=True, return_inverse=True, return_counts=True
        )
        return cls(np.lexsort((first, sizes)).argsort()[of_row])

    def __len__(self) -> int:
        return int(self.of_row.max()) + 1

    @cached_property
    def by_size(self) -> list[Array]:
        """The rows of the clusters of each size, as clusters × size, in the clusters' order."""
        order = np.argsort(self.of_row, kind="stable")
        sizes = np.bincount(self.of_row)[self.of_row[order]]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def sums(self, values: Array) -> Array:
        """Return the sum over each cluster's rows, which run along the last axis."""
        return np.concatenate([values[..., rows].sum(axis=-1) for rows in self.by_size], axis=-1)

    def totals(self, values: Array, x: Array) -> Array:
        """Return Σ valueᵢ xᵢ over each cluster's rows, as batch × columns × clusters.

        `values` is batch × rows, and `x` is rows × columns.
        """
        parts = [
            np.einsum("bkc,jkc->bjc", values.take(rows.T, axis=1), x.T.take(rows.T, axis=1))
            for rows in self.by_size
        ]
        return np.concatenate(parts, axis=2)

    def shared_label(self, labels: Array) -> Array:
        """Return for each cluster the label that all its rows have, or −1 where they differ."""
        parts = [labels[rows] for rows in self.by_size]
        return np.concatenate([np.where(np.ptp(p, axis=1) == 0, p[:, 0], -1) for p in parts])

    def count_present(self, counts: Array) -> Array:
        """Return how many clusters have a row in each sample. `counts` is batch × rows."""
        return np.sum([counts[:, rows].any(axis=2).sum(axis=1) for rows in self.by_size], axis=0)


class ClusterCorrection:
    """CR2 and its degrees of freedom, for a batch of weighted regressions on one design.

    This is Bell and McCaffrey's (2002) correction of clustered residuals, with independence as the
    working model. It works in whitened coordinates, where XᵀWX = I. A cluster's share of that
    matrix is Σ z zᵀ over a few orthogonal z, whose squared lengths are its leverages. CR2 stretches
    each z by (1 − leverage)^−½.

    A z of leverage 1 is fitted exactly and leaves no residual. Its stretch is set to 0, and its
    part in a contrast's variance is called unseen.

    Args:
        basis: The design.
        weights: W, as batch × rows.
        null_space: Batch × columns × columns, from `Basis.null_space`.
        clusters: Each row's cluster.
    """

    def __init__(self, basis: Basis, weights: Array, null_space: Array, clusters: Clusters) -> None:
        self._batch, self._members = len(weights), clusters.by_size
        weights, null_space = one_if_alike(weights, null_space)
        self._to_white, self._from_white = basis.whitening(weights, null_space)
        rows = basis.x @ self._to_white * np.sqrt(weights)[:, :, None]
        self._z = [_principal_axes(rows[:, members]) for members in self._members]
        self._leverage = [_dot(z, z) for z in self._z]
        self._stretch = [
            np.where(h > 1 - 1e-7, 0, 1 / np.sqrt(np.maximum(1 - h, 1e-7))) for h in self._leverage
        ]

    def adjusted_scores(self, scores: Array) -> Array:
        """Return each cluster's summed score as it would be with CR2's residuals.

        `scores` is batch × columns × rows, and the result is batch × columns × clusters.
        """
        totals = [sum(scores[:, :, k] for k in members.T) for members in self._members]
        white, start = np.concatenate(totals, axis=2).swapaxes(1, 2) @ self._to_white, 0
        for z, stretch in zip(self._z, self._stretch, strict=True):
            own = white[:, start : start + z.shape[1]]
            # (stretch − 1)/leverage, written so that a leverage of 0 does no harm
            gain = np.where(stretch > 0, stretch**2 / (1 + stretch), -1)
            own += np.einsum("...k,...ka->...a", gain * _dot(z, own[:, :, None]), z)
            start += z.shape[1]
        return np.asarray(white @ self._from_white).swapaxes(1, 2)

    def per_contrast(self, contrasts: Array, strata: list[Array]) -> tuple[Array, Array, Array]:
        """Return the corrections for a test of each contrast on its own.

        The adjusted scores have the right variance already. The factor gives back what drawing
        within strata hides of it, which costs degrees of freedom too.

        Args:
            contrasts: Contrasts × columns.
            strata: The sets of clusters within which the bootstrap draws.

        Returns:
            Three arrays of batch × contrasts: the factor for the bootstrap variance; the degrees of
            freedom, which are NaN where the contrast rests on a cluster that is fitted exactly; and
            the share of Bell and McCaffrey's degrees of freedom that the strata leave.
        """
        directions = contrasts @ self._to_white
        directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        parts, pulls, unseen = self._project(directions)
        own = np.concatenate([np.einsum("bcks,bcks->bcs", g, g) for g in parts], axis=1)
        lost = _dot(pulls, pulls)
        by_contrast = pulls.transpose(0, 2, 1, 3)
        inner = by_contrast.swapaxes(2, 3) @ by_contrast
        squares = np.einsum("bcs,bcs->bs", own, own - 2 * lost)
        squares += np.einsum("bsij,bsij->bs", inner, inner)
        seen = (own - lost).sum(axis=1)

        # Each stratum hides the variance of its mean. The last, of all clusters, is for comparison.
        members = np.zeros((len(strata) + 1, own.shape[1]))
        for place, stratum in enumerate([*strata, np.arange(own.shape[1])]):
            members[place, stratum] = 1
        summed = members @ pulls.reshape(*own.shape[:2], -1)
        summed = summed.reshape(len(own), len(members), *pulls.shape[2:])
        hidden = (members @ own - _dot(summed, summed)) / members.sum(axis=1)[:, None]
        expected = np.maximum(seen - hidden[:, :-1].sum(axis=1), 1e-12)
        left = np.minimum(expected / np.maximum(seen - hidden[:, -1], 1e-12), 1)
        df = np.where(unseen > MAX_UNSEEN_SHARE, np.nan, seen**2 / np.maximum(squares, 1e-300))
        return self._to_batch(1 / expected), self._to_batch(df * left), self._to_batch(left)

    def joint_degrees(self, contrasts: Array) -> Array:
        """Return each regression's degrees of freedom for a joint test of contrasts × columns.

        They are those of a Wishart with the same total variance, as in the approximate Hotelling
        test (HTZ) of Pustejovsky and Tipton (2018). They are NaN where too much is unseen.
        """
        directions = np.linalg.qr((contrasts @ self._to_white).swapaxes(1, 2))[0].swapaxes(1, 2)
        parts, pulls, unseen = self._project(directions)
        size, variance = len(contrasts), np.zeros(len(directions))
        for g, leverage in zip(parts, self._leverage, strict=True):
            # Within a cluster, in sums over its z: S = Σ g gᵀ, and U = Σ leverage g gᵀ.
            products, rest = g @ g.swapaxes(2, 3), 1 - 2 * leverage
            variance += np.einsum("bckl,bckl,bck->b", products, products, rest)
            lengths = np.einsum("bckk->bck", products)
            variance += (lengths.sum(axis=2) * _dot(lengths, rest)).sum(axis=1)
        flat, width = pulls.reshape(*pulls.shape[:2], -1), pulls.shape[3]
        for s in range(size):
            inner = flat[:, :, : (s + 1) * width].swapaxes(1, 2) @ pulls[:, :, s]
            inner = inner.reshape(len(flat), s + 1, width, width)
            sums = np.einsum("btij,btij->bt", inner, inner + inner.swapaxes(2, 3))
            variance += 2 * sums.sum(axis=1) - sums[:, s]
        unseen = unseen.sum(axis=1)
        degrees = size * (size + 1) * (1 - unseen / size) ** 2 / np.maximum(variance, 1e-300)
        return self._to_batch(np.where(unseen > MAX_UNSEEN_SHARE, np.nan, degrees))

    def unseen_by_cluster(self, contrasts: Array) -> Array:
        """Return each cluster's unseen part in the summed variance of contrasts × columns.

        The result is batch × clusters, with a batch of one if all have the same weights.
        """
        directions = (contrasts @ self._to_white).swapaxes(1, 2)[:, None]
        exact = (z * (s == 0)[..., None] for z, s in zip(self._z, self._stretch, strict=True))
        return np.hstack([np.square(z @ directions).sum(axis=(2, 3)) for z in exact])

    def _project(self, directions: Array) -> tuple[list[Array], Array, Array]:
        """Project each stretched z on whitened unit vectors, given as batch × contrasts × columns.

        With g for such a projection, the adjusted influences of clusters c and d have the
        covariance δ_cd Σ g² − (Σ g z)_c · (Σ g z)_d under the working model.

        Returns:
            g for each size of cluster, as batch × clusters × z × contrasts; each cluster's pull on
            the fit, Σ g z, as batch × clusters × contrasts × columns; and the share of the variance
            that is unseen, as batch × contrasts.
        """
        parts, unseen = [], np.zeros(directions.shape[:2])
        for z, stretch in zip(self._z, self._stretch, strict=True):
            along = z.reshape(len(z), -1, z.shape[3]) @ directions.swapaxes(1, 2)
            if (exact := stretch.reshape(len(z), -1, 1) == 0).any():
                unseen += (along**2 * exact).sum(axis=1)
            parts.append(along.reshape(*z.shape[:3], -1) * stretch[..., None])
        pulls = [g.swapaxes(2, 3) @ z for g, z in zip(parts, self._z, strict=True)]
        return parts, np.concatenate(pulls, axis=1), unseen

    def _to_batch(self, values: Array) -> Array:
        """Repeat the values for the whole batch, where one regression stood for all."""
        return np.broadcast_to(values, (self._batch, *values.shape[1:]))


def _principal_axes(rows: Array) -> Array:
    """Return orthogonal z with the same Σ z zᵀ as these batch × clusters × rows × columns."""
    size, width = rows.shape[2:]
    if size == 1:
        return rows
    if size == 2:  # one rotation, which is ten times as fast as eigh
        a, b = rows[:, :, 0], rows[:, :, 1]
        angle = np.arctan2(2 * _dot(a, b), _dot(a, a) - _dot(b, b))[:, :, None] / 2
        cos, sin = np.cos(angle), np.sin(angle)
        return np.stack([cos * a + sin * b, cos * b - sin * a], axis=2)
    if size <= width:
        return np.asarray(np.linalg.eigh(rows @ rows.swapaxes(2, 3))[1].swapaxes(2, 3) @ rows)
    values, vectors = np.linalg.eigh(rows.swapaxes(2, 3) @ rows)
    return np.asarray(vectors.swapaxes(2, 3) * np.sqrt(np.maximum(values, 0))[..., None])


def _dot(a: Array, b: Array) -> Array:
    """Return the dot product over the last axis."""
    return np.asarray(np.einsum("...a,...a->...", a, b))
