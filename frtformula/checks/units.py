"""The units that share a treatment, as far as the data's other columns show them.

Everything here is on the same sample of rows, and `treatment` has a number for each
distinct treatment.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..data.labels import is_named_as_id
from ..linear.groups import Groups
from ..sampling.support import has_two_values
from .correlation import in_sequence, within_groups
from .group_columns import GroupColumn

# Groups share a treatment by design if luck would give that less often than this.
_LUCK = 1e-4

_FEWEST_GROUPS, _FEWEST_CELLS, _MOST_CROSSED, _LARGEST_TABLE = 4, 12, 8, 2**24


def _is_beyond_luck(treatment: np.ndarray, groups: int) -> bool:
    """Tell whether independent rows would hardly agree within each of so many groups."""
    shares = np.unique(treatment, return_counts=True)[1] / len(treatment)
    return (len(treatment) - groups) * math.log(shares @ shares) < math.log(_LUCK)


def holds_an_arm(groups: Groups, treatment: np.ndarray) -> bool:
    """Tell whether one large group is a whole arm, as the zero of a dose taken would be."""
    sizes, by_group = groups.sizes(), treatment[groups.firsts()]
    is_alone = (by_group == by_group[sizes.argmax()]).sum() == 1
    # Among many doses, the largest cluster may well have one to itself.
    is_arm = len(np.unique(by_group)) <= 20 or sizes.max() >= 0.1 * sizes.sum()
    return bool(is_alone and is_arm and sizes.max() > 3 * np.median(sizes))


def histories(
    groups: Groups, times: Groups, treatment: np.ndarray
) -> np.ndarray | None:
    """Give a code for each group's treatment history; None if it has no single one."""
    if groups.count * times.count > _LARGEST_TABLE:
        return None
    codes, table = pd.factorize(treatment)[0], np.full((groups.count, times.count), -1)
    table[groups.codes, times.codes] = codes
    if (table[groups.codes, times.codes] != codes).any():
        return None
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def is_cohort(groups: Groups, history: np.ndarray) -> bool:
    """Tell whether groups only name the histories, as a date of adoption does."""
    is_alone = np.bincount(history)[history] == 1
    # The never treated are often one large cohort.
    is_large = groups.sizes() >= 0.15 * len(groups.codes)
    return not is_named_as_id(groups.name) and (
        is_alone.all() or is_large[is_alone].any()
    )


def coarser_units(
    units: Groups, times: Groups, treatment: np.ndarray, columns: Sequence[GroupColumn]
) -> Iterator[GroupColumn]:
    """Yield the columns that hold whole `units` of one history, the coarsest first."""
    for groups in sorted(columns, key=lambda g: g.count):
        if (
            _FEWEST_GROUPS <= groups.count < units.count
            and not groups.is_time
            and not units.varies(groups.codes).any()
            and (history := histories(groups, times, treatment)) is not None
            and not is_cohort(groups, history)
            and _is_beyond_luck(history[groups.codes[units.firsts()]], groups.count)
        ):
            yield groups


def assigned_cells(
    treatment: np.ndarray, columns: Sequence[GroupColumn]
) -> list[tuple[tuple[GroupColumn, ...], Groups]]:
    """List the pairs and triples of columns whose cells have one treatment, coarsest first."""
    free = (g for g in columns if not g.is_amount and g.varies(treatment).any())
    labels = list(itertools.islice(free, _MOST_CROSSED))
    found: list[tuple[tuple[GroupColumn, ...], Groups]] = []
    named = [g for g in labels if g.is_id or g.is_time]
    pairs = itertools.combinations(labels, 2)
    for own in itertools.chain(pairs, itertools.combinations(named, 3)):
        if math.prod(shape := [g.count for g in own]) > _LARGEST_TABLE:
            continue
        # Most combinations fail within the first rows.
        cell = np.ravel_multi_index([g.codes[:2048] for g in own], shape)
        table = np.empty(math.prod(shape))
        table[cell] = treatment[:2048]
        if (table[cell] != treatment[:2048]).any():
            continue
        cells: Groups = own[0]
        for groups in own[1:]:
            cells = cells.crossed(groups)
        # Whatever their names, the columns of a design are crossed nearly in full.
        if (
            ({*own} & {*named} or cells.count >= 0.7 * math.prod(shape))
            and _FEWEST_CELLS <= cells.count <= len(treatment) / 1.5
            and not cells.varies(treatment).any()
            and _is_beyond_luck(treatment, cells.count)
            and not any({*other} < {*own} for other, _ in found)
        ):
            found.append((own, cells))
    return sorted(found, key=lambda item: item[1].count)


def has_pattern(units: Groups, times: Groups, treatment: np.ndarray) -> bool:
    """Tell whether the treatments of a unit's periods are unlike independent draws."""
    first = units.crossed(times).firsts()
    values, units, times = (
        treatment[first, None].clip(-1e9, 1e9),
        units.take(first),
        times.take(first),
    )
    steps = np.diff(values[:, 0])[np.diff(units.codes) == 0]
    if (steps >= 0).all() or (steps <= 0).all():  # It is adopted, and never dropped.
        return True
    tests = (within_groups, units), (within_groups, times), (in_sequence, units)
    return min(test(values, groups, 1.0)[0][0] for test, groups in tests) < 0.005


def repeated_rows(
    values: np.ndarray,
    treatment: np.ndarray,
    columns: Sequence[GroupColumn],
    blocks: np.ndarray | None,
) -> Groups | None:
    """Find copies of rows, as after matching with replacement: in one arm, or across blocks.

    `values` has the outcomes and then the covariates. The copies are named by a column of
    labels, if there is one.
    """
    if not has_two_values(treatment) or len(pd.unique(values[:, 0])) > len(values) - 5:
        return None
    hashes = pd.util.hash_pandas_object(pd.DataFrame(values), index=False)
    codes, distinct = pd.factorize(hashes)
    labelled = [g for g in columns if g.is_id and not g.varies(codes).any()]
    is_first_arm = treatment == treatment[0]
    for groups in (*labelled, Groups("", codes, distinct)):
        if groups.varies(treatment).any() or not _is_beyond_luck(
            treatment, groups.count
        ):
            continue
        repeats = groups.sizes() > 1
        low, high = sorted(
            repeats[groups.codes[arm]].mean() for arm in (is_first_arm, ~is_first_arm)
        )
        is_split = groups.name and blocks is not None and groups.varies(blocks).any()
        if repeats.sum() >= 5 and high >= 0.1 and (low <= high / 5 or is_split):
            return groups
    return None
