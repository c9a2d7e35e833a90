"""`best_entries`: which entries of (A B) are worth knowing."""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxlqr import schedules
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError
from jaxlqr.controllers.contract import structure
from jaxlqr.loop.preflight import check_plant
from jaxlqr.plants.problem import Plant
from jaxlqr.report.figures import new_figure
from jaxlqr.theory.sharp import Expansion, from_rate

_MOST_SETS = 10**5  # that are all tried
_MOST_SWAPPED = 64  # entries of a plant, up to which a greedy set is improved by swaps
_MOST_ENTRIES = 600  # each step of the search inverts a matrix of this size
# Too few entries all give an infinite constant. A trace of exploration ranks them even so.
_TRACE = 1e-8


@dataclasses.dataclass(frozen=True)
class Advice:
    """Entries of (A B) to know exactly.

    Attributes:
        entries: their mask, for `hint_entries`.
        table: a row for each, in the order in which to learn them: its `row` and `column` in
            (A B), and the `c`, `per_epoch` and `conditioning` once it and those above are known.
        c: the constant that all of them buy. It is inf if they are too few for log T.
        exhaustive: whether every set of this size was tried. If not, the search was greedy. The
            order within the set always is.
    """

    entries: np.ndarray
    table: pd.DataFrame
    c: float
    exhaustive: bool

    def plot(self) -> Figure:
        """Draw the order of the entries, and the constant that each buys."""
        figure = new_figure(10, 3.8)
        n, d = self.entries.shape
        grid, curve = figure.subplots(1, 2)
        ranks = np.arange(1, len(self.table) + 1)
        order = np.full((n, d), np.nan)
        order[self.table.row, self.table.column] = ranks
        grid.imshow(order, cmap="Blues_r", vmin=-len(ranks), vmax=1.3 * len(ranks))
        for rank, row, column in zip(ranks, self.table.row, self.table.column, strict=True):
            grid.text(column, row, rank, ha="center", va="center", fontsize=min(10, 120 / d))
        grid.axvline(n - 0.5, color="black")
        grid.set(title="The order in which to learn them", yticks=range(n), ylabel="row")
        grid.set_xticks([(n - 1) / 2, (n + d - 1) / 2], ["A", "B"])
        finite = np.isfinite(self.table.c.to_numpy())
        curve.plot(ranks[finite], self.table.c[finite], "o-")
        curve.axvspan(0.5, np.sum(~finite) + 0.5, color="0.9", label="too few for log T")
        curve.set(
            xlabel="entries known", ylabel="c, in regret ≈ c·log T", xlim=(0.5, len(ranks) + 0.5)
        )
        curve.xaxis.get_major_locator().set_params(integer=True)
        curve.margins(y=0.15)
        curve.set_ylim(bottom=0)
        curve.legend(loc="upper right")
        return figure


class _Choices:
    """The information and the curvature of every entry, on a unit diagonal."""

    def __init__(self, expansion: Expansion, shape: tuple[int, int]) -> None:
        basis = expansion.env.units.model(structure.free_basis(np.zeros(shape, bool)))
        moments = expansion.moments + _TRACE * np.diag(np.diag(expansion.moments) + 1e-12)
        information = structure.information(basis, expansion.weight, moments)
        size = np.outer(*[np.sqrt(np.diag(information))] * 2)
        self.information = information / size
        self.curvature = expansion.curvature(basis) / size

    def best(self, sets: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
        """Return the set of known entries with the least constant. Of equals, the first."""
        sets = list(sets)
        rates = []
        for start in range(0, len(sets), 1000):
            part = sets[start : start + 1000]
            known = np.zeros((len(part), len(self.curvature)), bool)
            np.put_along_axis(known, np.array(part), True, 1)
            _, unknown = np.nonzero(~known)
            free = unknown.reshape(len(part), -1)
            cut = free[:, :, None], free[:, None]
            solved = np.linalg.solve(self.information[cut], self.curvature[cut])
            rates += list(solved.trace(axis1=1, axis2=2))
        return sets[int(np.argmin(rates))]

    def in_order(self, allowed: Iterable[int], count: int) -> list[int]:
        """Take entries one by one, each time the one that lowers the constant most."""
        chosen: list[int] = []
        for _ in range(count):
            free = np.setdiff1d(np.arange(len(self.curvature)), chosen)
            spread = np.linalg.inv(self.information[np.ix_(free, free)])
            curvature = self.curvature[np.ix_(free, free)]
            drops = np.sum(spread @ curvature * spread, 1) / np.diag(spread)
            drops = np.where(np.isin(free, list(allowed)), drops, -np.inf)
            chosen.append(int(free[drops.argmax()]))
        return chosen

    def swapped(self, chosen: tuple[int, ...]) -> tuple[int, ...]:
        """Swap one entry for another for as long as that helps."""
        for _ in range(len(self.curvature)):
            others = set(range(len(self.curvature))) - set(chosen)
            swaps = (tuple(sorted({*chosen, new} - {old})) for old in chosen for new in others)
            better = self.best([chosen, *swaps])
            if better == chosen:
                break
            chosen = better
        return chosen


def best_entries(plant: Plant, count: int, r: float = 2.0) -> Advice:
    """Find the `count` entries of (A B) whose exact values buy the least c in c·log T.

    Log T takes at least m entries in each row. Up to 10⁵ sets are all tried. Beyond that the search
    is greedy, and for a plant of up to 64 entries it then swaps them one at a time.

    Args:
        plant: The true plant.
        count: How many entries may be known.
        r: Epochs grow by r²; 2.

    Returns:
        An `Advice`.

    Raises:
        InputError: If (A B) has more than 600 entries, or fewer than `count`.

    Example:
        >>> plant = jaxlqr.Plant(0.9, 1, 1, 1)
        >>> theory.best_entries(plant, 1).entries.sum().item()
        1
    """
    check_plant(plant)
    count = checks.whole("count", count)
    r = schedules.ratio_above_one("r", r)
    n = plant.n
    total = plant.n * (plant.n + plant.m)
    if count > total:
        raise InputError(f"count is {count}, but (A B) has {total} entries.")
    if total > _MOST_ENTRIES:
        raise InputError(
            f"(A B) has {total} entries, and the search is limited to {_MOST_ENTRIES}. Compare "
            "masks of your own with theory.sharp_constant."
        )
    expansion = Expansion(plant)
    mask = np.zeros((n, total // n), bool)
    choices = _Choices(expansion, (n, total // n))
    exhaustive = math.comb(total, count) <= _MOST_SETS
    if exhaustive:
        chosen = choices.best(itertools.combinations(range(total), count))
    else:
        chosen = tuple(sorted(choices.in_order(range(total), count)))
        chosen = choices.swapped(chosen) if total <= _MOST_SWAPPED else chosen
    found = from_rate(math.inf, math.inf, r)  # while the entries are too few
    rows = {}
    for i, j in (divmod(entry, total // n) for entry in choices.in_order(chosen, count)):
        mask[i, j] = True
        if mask.sum() >= n * plant.m:
            found = expansion.constant(structure.free_basis(mask), r)
        name = f"A[{i},{j}]" if j < n else f"B[{i},{j - n}]"
        rows[name] = i, j, found.c, found.per_epoch, found.conditioning
    names = ["row", "column", "c", "per_epoch", "conditioning"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=names).rename_axis("entry")
    return Advice(mask, table, found.c, exhaustive)
