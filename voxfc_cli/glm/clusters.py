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
        parts = [values.take(rows.T, axis=-1).sum(axis=-2) for rows in self.by_size]
        return np.concatenate(parts, axis=-1)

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

    The z of the clusters of each size are held as batch × z × columns × clusters. Clusters may be
    thousands and the other axes are short, so every array has them last.

    Args:
        basis: The design.
        weights: W, as batch × rows.
        null_space: Batch × columns × columns, from `Basis.null_space`.
        clusters: Each row's cluster.
    """

    def __init__(self, basis: Basis, weights: Array, null_space: Array, clusters: Clusters) -> None:
        self._batch = len(weights)
        weights, null_space = one_if_alike(weights, null_space)
        self._to_white, self._from_white = basis.whitening(weights, null_space)
        self._z, roots = [], np.sqrt(weights)
        for members in clusters.by_size:
            rows = self._to_white.swapaxes(1, 2)[:, None] @ basis.x[members.T].swapaxes(1, 2)
            rows *= roots.take(members.T, axis=1)[:, :, None]
            self._z.append(_principal_axes(rows))
        self._leverage = [_dot(z, z) for z in self._z]
        self._stretch = [
            np.where(h > 1 - 1e-7, 0, 1 / np.sqrt(np.maximum(1 - h, 1e-7))) for h in self._leverage
        ]

    def adjusted_scores(self, totals: Array) -> Array:
        """Return each cluster's summed score as it would be with CR2's residuals.

        `totals` are those with the plain residuals. Both are batch × columns × clusters.
        """
        white, start = self._to_white.swapaxes(1, 2) @ totals, 0
        for z, stretch in zip(self._z, self._stretch, strict=True):
            own = white[:, :, start : start + z.shape[3]]
            # (stretch − 1)/leverage, written so that a leverage of 0 does no harm
            gain = np.where(stretch > 0, stretch**2 / (1 + stretch), -1)
            own += np.einsum("...kg,...kag->...ag", gain * _dot(z, own[:, None]), z)
            start += z.shape[3]
        return np.asarray(self._from_white.swapaxes(1, 2) @ white)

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
        parts, unseen = self._project(directions)
        own = np.concatenate([np.einsum("bksg,bksg->bsg", g, g) for g in parts], axis=2)
        lost = [
            np.einsum("bksg,bksg,bkg->bsg", g, g, h)
            for g, h in zip(parts, self._leverage, strict=True)
        ]
        rest = own - np.concatenate(lost, axis=2)
        seen, squares = rest.sum(axis=2), np.einsum("bsg,bsg->bs", own, 2 * rest - own)

        # Each stratum hides the variance of its mean. The last, of all clusters, is for comparison.
        members = np.zeros((own.shape[2], len(strata) + 1))
        for place, stratum in enumerate([*strata, np.arange(len(members))]):
            members[stratum, place] = 1
        hidden = own @ members
        for s in range(len(contrasts)):
            pull = self._pull(parts, s)
            squares[:, s] += np.square(pull @ pull.swapaxes(1, 2)).sum(axis=(1, 2))
            hidden[:, s] -= np.square(pull @ members).sum(axis=1)
        hidden = (hidden / members.sum(axis=0)).swapaxes(1, 2)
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
        parts, unseen = self._project(directions)
        size, variance = len(contrasts), np.zeros(len(directions))
        for g, leverage in zip(parts, self._leverage, strict=True):
            # Within a cluster, in sums over its z: S = Σ g gᵀ, and U = Σ leverage g gᵀ.
            products, rest = np.einsum("bksg,blsg->bklg", g, g), 1 - 2 * leverage
            variance += np.einsum("bklg,bklg,bkg->b", products, products, rest)
            lengths = np.einsum("bkkg->bkg", products)
            variance += (lengths.sum(axis=1) * _dot(lengths, rest)).sum(axis=1)
        pulls = np.concatenate([self._pull(parts, s) for s in range(size)], axis=1)
        inner = (pulls @ pulls.swapaxes(1, 2)).reshape(
            len(pulls), size, -1, size, directions.shape[2]
        )
        variance += np.einsum("bsitj,bsitj->b", inner, inner + inner.swapaxes(2, 4))
        unseen = unseen.sum(axis=1)
        degrees = size * (size + 1) * (1 - unseen / size) ** 2 / np.maximum(variance, 1e-300)
        return self._to_batch(np.where(unseen > MAX_UNSEEN_SHARE, np.nan, degrees))

    def unseen_by_cluster(self, contrasts: Array) -> Array:
        """Return each cluster's unseen part in the summed variance of contrasts × columns.

        The result is batch × clusters, with a batch of one if all have the same weights.
        """
        directions = (contrasts @ self._to_white)[:, None]
        exact = (z * (s == 0)[:, :, None] for z, s in zip(self._z, self._stretch, strict=True))
        return np.hstack([np.square(directions @ z).sum(axis=(1, 2)) for z in exact])

    def _project(self, directions: Array) -> tuple[list[Array], Array]:
        """Project each stretched z on whitened unit vectors, given as batch × contrasts × columns.

        With g for such a projection, the adjusted influences of clusters c and d have the
        covariance δ_cd Σ g² − (Σ g z)_c · (Σ g z)_d under the working model.

        Returns:
            g for each size of cluster, as batch × z × contrasts × clusters; and the share of the
            variance that is unseen, as batch × contrasts.
        """
        parts, unseen = [], np.zeros(directions.shape[:2])
        for z, stretch in zip(self._z, self._stretch, strict=True):
            along = directions[:, None] @ z
            if (exact := stretch[:, :, None] == 0).any():
                unseen += (along**2 * exact).sum(axis=(1, 3))
            along *= stretch[:, :, None]
            parts.append(along)
        return parts, unseen

    def _pull(self, parts: list[Array], contrast: int) -> Array:
        """Return each cluster's pull on the fit, Σ g z, as batch × columns × clusters."""
        both = zip(parts, self._z, strict=True)
        pulls = [np.einsum("bkg,bkag->bag", g[:, :, contrast], z) for g, z in both]
        return np.concatenate(pulls, axis=2) if pulls[1:] else pulls[0]

    def _to_batch(self, values: Array) -> Array:
        """Repeat the values for the whole batch, where one regression stood for all."""
        return np.broadcast_to(values, (self._batch, *values.shape[1:]))


def _principal_axes(rows: Array) -> Array:
    """Return orthogonal z with the same Σ z zᵀ as these batch × rows × columns × clusters."""
    size, width = rows.shape[1:3]
    if size == 1:
        return rows
    if size == 2:  # one rotation, which is ten times as fast as eigh
        a, b = rows[:, 0], rows[:, 1]
        angle = np.arctan2(2 * _dot(a, b), _dot(a, a) - _dot(b, b)) / 2
        cos, sin = np.cos(angle)[:, None, None], np.sin(angle)[:, None, None]
        z = rows * cos
        z[:, :1] += sin * rows[:, 1:]
        z[:, 1:] -= sin * rows[:, :1]
        return np.asarray(z)
    rows = np.ascontiguousarray(np.moveaxis(rows, 3, 1))
    if size <= width:
        z = np.linalg.eigh(rows @ rows.swapaxes(2, 3))[1].swapaxes(2, 3) @ rows
    else:
        values, vectors = np.linalg.eigh(rows.swapaxes(2, 3) @ rows)
        z = vectors.swapaxes(2, 3) * np.sqrt(np.maximum(values, 0))[..., None]
    return np.ascontiguousarray(np.moveaxis(z, 1, 3))


def _dot(a: Array, b: Array) -> Array:
    """Return the dot product over the last axis but one, which leaves the clusters last."""
    return np.asarray(np.einsum("...ag,...ag->...g", a, b))
