"""The report's parts that rest on the propensity: their plots, and what they warn of."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from hits_spark.api.model import HITSModel
from hits_spark.core.nuisance.cross_fitting import CannotCrossFit
from hits_spark.diagnostics.balance import IMBALANCED
from hits_spark.diagnostics.weighting import Weighting
from hits_spark.display.canvas import BLUE, GREY, ORANGE, WIDE, new_axes, new_rows, wrapped
from hits_spark.display.numbers import interval


@dataclass(frozen=True, eq=False)
class Weighted:
    model: HITSModel
    numbers: Weighting | None
    refusal: str = ""  # why there are no numbers

    @classmethod
    def of(cls, model: HITSModel, cohort: Any, **options: Any) -> "Weighted":
        """`options` are those of `Weighting.of`."""
        try:
            return cls(model, Weighting.of(model, cohort, **options))
        except CannotCrossFit as error:
            return cls(model, None, str(error))

    def warnings(self) -> Iterator[str]:
        if self.numbers is None:
            return
        if self.numbers.disagrees:
            yield (
                f"The doubly robust average, {interval(self.numbers.average)}, disagrees with the "
                "outcome model's. Either that model is wrong where the arms differ, or it leaves "
                "out patients with no outcome. Prefer the doubly robust one, and try `expand`."
            )
        yield from self.numbers.warnings

    def plot_balance(self, top: int = 20) -> Figure:
        """The features that differ most, before weighting or after it."""
        assert self.numbers is not None
        table = self.numbers.balance[~self.numbers.balance["rare"]]
        table = table.loc[table[["before", "after"]].abs().max(axis=1).nlargest(top).index]
        figure, axes = new_rows(table["feature"], "Treated minus control, in standard deviations")
        rows = range(len(table))
        axes.scatter(table["before"], rows, 32, "white", edgecolors=GREY, zorder=3, label="Before")
        axes.scatter(table["after"], rows, 32, BLUE, zorder=4, label="After weighting")
        for side in (-1, 1):
            axes.axvline(side * IMBALANCED, color=GREY, linewidth=1, linestyle="--")
        figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
        return figure

    def plot_curves(self, arm_label: Callable[[str], str] = str) -> Figure:
        assert self.numbers is not None
        figure, axes = new_axes(WIDE, 3.3, self.model.roles.outcome, "Risk of the event by then")
        lines = [
            axes.plot(curve["time"], curve["risk"], color=colour, linewidth=2)[0]
            for curve, colour in zip(self.numbers.curves, (BLUE, ORANGE), strict=True)
        ]
        labels = [wrapped(arm_label(arm), 40) for arm in (self.model.treated, self.model.control)]
        for text in axes.legend(lines, labels, frameon=False, fontsize=9).get_texts():
            text.set_parse_math(False)
        axes.set(xlim=(0, self.model.roles.horizon), ylim=(0, None))
        return figure
