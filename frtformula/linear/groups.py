"""A partition of the rows: blocks, clusters, or the levels of a factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

_NO_LABEL = pd.Index([""])


@dataclass(frozen=True, eq=False)
class Groups:
    """Codes 0 to ``count - 1``, each of which occurs."""

    name: str
    codes: np.ndarray
    labels: pd.Index

    @classmethod
    def single(cls, rows: int) -> Groups:
        """Put all rows in one group."""
        return cls("", np.zeros(rows, np.int8), _NO_LABEL)

    @property
    def count(self) -> int:
        """The number of groups."""
        return len(self.labels)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows of each group."""
        if self.count == 1:
            return values.sum(axis=0, keepdims=True)
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        out = np.empty((self.count, values.shape[1]))
        for j in range(values.shape[1]):
            out[:, j] = self.sums(values[:, j])
        return out

    def sizes(self) -> np.ndarray:
        """Count the rows of each group."""
        if self.count == 1:
            return np.array([len(self.codes)])
        return np.bincount(self.codes, minlength=self.count)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average the rows of each group."""
        return (self.sums(values).T / self.sizes()).T

    def expand(self, by_group: np.ndarray) -> np.ndarray:
        """Give each row its group's value (a single group is left to broadcast)."""
        return by_group if self.count == 1 else by_group[self.codes]

    def firsts(self) -> np.ndarray:
        """Find the first row of each group."""
        first = np.empty(self.count, np.intp)
        first[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        return first

    def varies(self, values: np.ndarray) -> np.ndarray:
        """Mark the rows whose value is not that of their group's first row."""
        return values != values[self.firsts()][self.codes]

    def take(self, rows: np.ndarray) -> Groups:
        """Keep some rows, and the groups that they are in."""
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return Groups(self.name, codes, self.labels[present])

    def crossed(self, other: Groups) -> Groups:
        """Split the groups by those of `other`."""
        cells = self.codes.astype(np.int64) * other.count + other.codes
        codes, found = pd.factorize(cells, sort=True)
        own, others = np.divmod(found, other.count)
        labels = pd.MultiIndex.from_arrays(
            [self.labels[own], other.labels[others]]
        ).to_flat_index()
        return Groups(f"{self.name}:{other.name}", codes, labels)

    def describe(self, code: int) -> str:
        """Write ``school='Elm'``."""
        return f"{self.name}={self.labels[code : code + 1].tolist()[0]!r}"


def by_unit(values: np.ndarray, clusters: Groups | None) -> np.ndarray:
    """Take one row for each unit of assignment."""
    return values if clusters is None else values[clusters.firsts()]
