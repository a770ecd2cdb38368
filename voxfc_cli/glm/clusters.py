"""Which rows of a design are not independent: those of one person, or of one family.

Bell and McCaffrey's correction of clustered residuals (CR2), and its degrees of freedom.

Everything is in coordinates where XᵀWX = I. A cluster's share of that matrix is Σ z zᵀ over a few
orthogonal z, whose squared lengths are its leverages. CR2 stretches each z by (1 − leverage)^−½.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.equations import Basis
from voxfc_cli.glm.small_sample import MAX_UNSEEN_SHARE


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster. Clusters are numbered from the smallest to the largest."""

    of_row: Array

    @classmethod
    def of(cls, labels: Array) -> "Clusters":
        """From any labels.

        >>> Clusters.of(np.array(["a", "b", "a"])).of_row.tolist()
        [1, 0, 1]
        """
        _, first, found, sizes = np.unique(labels, True, True, True)
        return cls(np.lexsort((first, sizes)).argsort()[found])

    def __len__(self) -> int:
        return int(self.of_row.max()) + 1

    @cached_property
    def by_size(self) -> list[Array]:
        """The rows of the clusters of each size, as clusters × size, in the clusters' order."""
        order = np.argsort(self.of_row, kind="stable")
        sizes = np.bincount(self.of_row)[self.of_row[order]]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def totals(self, values: Array, x: Array) -> Array:
        """Σ value × x over each cluster's rows: batch × clusters × the columns of x."""
        parts = [values[:, rows].transpose(1, 0, 2) @ x[rows] for rows in self.by_size]
        return np.concatenate(parts).transpose(1, 0, 2)

    def shared(self, labels: Array) -> Array:
        """The label that all of a cluster's rows have, or −1 where they differ."""
        parts = [labels[rows] for rows in self.by_size]
        return np.concatenate([np.where(np.ptp(p, axis=1) == 0, p[:, 0], -1) for p in parts])

    def present(self, counts: Array) -> Array:
        """How many clusters have a row in each sample."""
        return np.sum([counts[:, rows].any(axis=2).sum(axis=1) for rows in self.by_size], axis=0)


def whitening(basis: Basis, weights: Array, null_space: Array) -> tuple[Array, Array]:
    """L with Lᵀ XᵀWX L = I for each row of weights, and its inverse."""
    values, vectors = np.linalg.eigh(basis.padded_gram(weights, null_space))
    roots = np.sqrt(np.maximum(values, 1e-15 * values[:, -1:]))[:, None, :]
    return vectors / roots, (vectors * roots).swapaxes(1, 2)


def _principal(rows: Array) -> Array:
    """Orthogonal z with the Σ z zᵀ of these rows, which are batch × clusters × rows × β."""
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
    return np.asarray(np.einsum("...a,...a->...", a, b))


class ClusterCorrection:
    """For a batch of weighted regressions on one design, with independence as the working model."""

    def __init__(self, basis: Basis, weights: Array, null_space: Array, clusters: Clusters) -> None:
        self._batch, self._members = len(weights), clusters.by_size
        if (weights == weights[:1]).all():
            weights, null_space = weights[:1], null_space[:1]
        self._to_white, self._from_white = whitening(basis, weights, null_space)
        rows = basis.x @ self._to_white * np.sqrt(weights)[:, :, None]
        self._z = [_principal(rows[:, members]) for members in self._members]
        self._leverage = [_dot(z, z) for z in self._z]
        self._stretch = [
            np.where(h > 1 - 1e-7, 0, 1 / np.sqrt(np.maximum(1 - h, 1e-7))) for h in self._leverage
        ]

    def adjusted(self, pushes: Array) -> Array:
        """From scores, batch × β × rows, each cluster's as it would be with CR2's residuals."""
        totals = [sum(pushes[:, :, k] for k in members.T) for members in self._members]
        white, start = np.concatenate(totals, axis=2).swapaxes(1, 2) @ self._to_white, 0
        for z, stretch in zip(self._z, self._stretch, strict=True):
            own = white[:, start : (start := start + z.shape[1])]
            # (stretch − 1)/leverage, written so that a leverage of 0 does no harm
            gain = np.where(stretch > 0, stretch**2 / (1 + stretch), -1)
            own += np.einsum("...k,...ka->...a", gain * _dot(z, own[:, :, None]), z)
        return np.asarray(white @ self._from_white).swapaxes(1, 2)

    def _shares(self, directions: Array) -> tuple[list[Array], Array, Array]:
        """Each z's part g in each direction; each cluster's Σ g z; and the share that is unseen.

        Under the working model, two clusters' adjusted influences have the covariance
        δ Σ g² − (Σ g z)·(Σ g z).
        """
        parts, unseen = [], np.zeros(directions.shape[:2])
        for z, stretch in zip(self._z, self._stretch, strict=True):
            along = z.reshape(len(z), -1, z.shape[3]) @ directions.swapaxes(1, 2)
            if (exact := stretch.reshape(len(z), -1, 1) == 0).any():
                unseen += (along**2 * exact).sum(axis=1)
            parts.append(along.reshape(*z.shape[:3], -1) * stretch[..., None])
        pulls = [g.swapaxes(2, 3) @ z for g, z in zip(parts, self._z, strict=True)]
        return parts, np.concatenate(pulls, axis=1), unseen

    def unseen_by_cluster(self, rows: Array) -> Array:
        """How much of the functionals' variance lies where each cluster is fitted exactly."""
        directions = (rows @ self._to_white).swapaxes(1, 2)[:, None]
        exact = (z * (s == 0)[..., None] for z, s in zip(self._z, self._stretch, strict=True))
        return np.hstack([np.square(z @ directions).sum(axis=(2, 3)) for z in exact])

    def separately(self, rows: Array, strata: list[Array]) -> tuple[Array, Array, Array]:
        """Each functional's variance factor, its df, and the share of those that strata leave.

        The adjusted scores have the right variance already. The factor gives back what drawing
        within strata hides of it, which costs degrees of freedom too.
        """
        directions = rows @ self._to_white
        directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        parts, pulls, unseen = self._shares(directions)
        own = np.concatenate([np.einsum("bcks,bcks->bcs", g, g) for g in parts], axis=1)
        lost = _dot(pulls, pulls)
        by_row = pulls.transpose(0, 2, 1, 3)
        inner = by_row.swapaxes(2, 3) @ by_row
        squares = np.einsum("bcs,bcs->bs", own, own - 2 * lost)
        squares += np.einsum("bsij,bsij->bs", inner, inner)
        seen = (own - lost).sum(axis=1)

        members = np.zeros((len(strata) + 1, own.shape[1]))
        for place, stratum in enumerate([*strata, np.arange(own.shape[1])]):
            members[place, stratum] = 1
        together = (members @ pulls.reshape(*own.shape[:2], -1)).reshape(
            len(own), len(members), *pulls.shape[2:]
        )
        hidden = (members @ own - _dot(together, together)) / members.sum(axis=1)[:, None]
        expected = np.maximum(seen - hidden[:, :-1].sum(axis=1), 1e-12)
        left = np.minimum(expected / np.maximum(seen - hidden[:, -1], 1e-12), 1)
        df = np.where(unseen > MAX_UNSEEN_SHARE, np.nan, seen**2 / np.maximum(squares, 1e-300))
        return self._spread(1 / expected), self._spread(df * left), self._spread(left)

    def together(self, rows: Array) -> Array:
        """The df of several functionals, by matching a Wishart's total variance (HTZ)."""
        directions = np.linalg.qr((rows @ self._to_white).swapaxes(1, 2))[0].swapaxes(1, 2)
        parts, pulls, unseen = self._shares(directions)
        size, variance = len(rows), np.zeros(len(directions))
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
        return self._spread(np.where(unseen > MAX_UNSEEN_SHARE, np.nan, degrees))

    def _spread(self, values: Array) -> Array:
        return np.broadcast_to(values, (self._batch, *values.shape[1:]))
