"""The designs of Cai, Cai and Guo: p = 501 with the intercept, Gaussian rows and errors."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.signal import lfilter

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.arrays import Array
from hits_spark.simulation.trial import Trial

P = 501
SHRINKS = (1, 0.5, 0.2, 0.1)
DENSE_SIZES = (100, 200, 400, 600, 1000)
DECAYING_SIZES = (200, 300, 400)
PUBLISHED_EFFECT = 1.082


def gaussian_rows(rng: np.random.Generator, count: int) -> Array:
    """With the covariance 0.5 ** (1 + |j - l|)."""
    shocks = rng.standard_normal((count, P - 1)) * np.sqrt(0.5 * 0.75)
    shocks[:, 0] /= np.sqrt(0.75)
    return lfilter([1], [1, -0.5], shocks, axis=1)


def sparse_coefficients() -> Array:
    """(2, P), intercept first: the control (the paper's arm 2), then the treated (its arm 1)."""
    control, treated = np.zeros((2, P))
    treated[0], treated[1:11] = -0.1, -0.4 * np.arange(1, 11)
    control[0], control[1:6] = -0.5, 0.2 * np.arange(1, 6)
    return np.array([control, treated])


@cache
def _basis() -> Array:
    """The authors' own draw is not published. This one is conditioned on the effect they state."""
    basis = np.append(1, gaussian_rows(np.random.default_rng(0), 1))
    difference = np.diff(sparse_coefficients(), axis=0)[0]
    lags = np.abs(np.subtract.outer(np.arange(P - 1), np.arange(P - 1)))
    along = np.append(0, 0.5**lags @ difference[1:])
    return basis + along * (PUBLISHED_EFFECT - basis @ difference) / (along @ difference)


def dense_loading(shrink: float, null: bool = False) -> Array:
    head = np.append([1, 2 / 3], np.zeros(9)) if null else _basis()[:11]
    return np.append(head, shrink * _basis()[11:])


def decaying_loading(decay: float, ratio: float) -> Array:
    """The published lengths suggest a whole intercept, though the formula would shrink it."""
    return np.append(1, ratio * np.arange(2.0, P + 1) ** -decay)


@dataclass(frozen=True)
class PaperDesign:
    """One law of the data. All rows of the paper's tables that share it share its fits."""

    size: int
    setting: str = "sparse"
    parameter: float = 0

    @property
    def name(self) -> str:
        law = self.setting if self.setting == "sparse" else f"{self.setting}-{self.parameter:g}"
        return f"paper-{law}-n{self.size}"

    def draw(self, rng: np.random.Generator) -> Trial:
        coefficients, loadings = self._coefficients(), self._loadings()
        design, arm = gaussian_rows(rng, 2 * self.size), np.repeat([0, 1], self.size)
        expected = coefficients[arm, 0] + np.einsum("ij,ij->i", design, coefficients[arm, 1:])
        rows = Rows.plain(design, expected + rng.standard_normal(len(arm)), arm)
        x = np.array(list(loadings.values()))
        return Trial(rows, x[:, 1:], x[:, 0], x @ (coefficients[1] - coefficients[0]), [*loadings])

    def _coefficients(self) -> Array:
        control, treated = coefficients = sparse_coefficients()
        if self.setting == "decaying_coefficients":
            decay = np.arange(1.0, P) ** -self.parameter
            treated[11:], control[6:] = decay[10:], 0.5 * decay[5:]
        elif self.setting == "capped_l1":
            # The paper gives its 11th coefficient both this value and -4. It keeps -4 here.
            small = self.parameter * np.sqrt(2 * np.log(P) / self.size)
            treated[11:50], control[10:50] = small, small / 2
        return coefficients

    def _loadings(self) -> dict[str, Array]:
        if self.setting != "sparse":
            return {f"{self.setting} {self.parameter:g}": dense_loading(0.2)}
        loadings: dict[str, Array] = {}
        if self.size in DENSE_SIZES:
            loadings |= {f"dense_alternative {s:g}": dense_loading(s) for s in SHRINKS}
            loadings |= {f"dense_null {s:g}": dense_loading(s, null=True) for s in SHRINKS}
        if self.size in DECAYING_SIZES:
            loadings |= {
                f"decaying_loading {decay:g} {ratio:g}": decaying_loading(decay, ratio)
                for decay in (0, 0.1, 0.25, 0.5)
                for ratio in (0.25, 0.375, 0.5)
            }
        return loadings


PAPER_DESIGNS = [
    *(PaperDesign(size) for size in sorted({*DENSE_SIZES, *DECAYING_SIZES})),
    *(
        PaperDesign(size, setting, parameter)
        for setting, parameters in (
            ("decaying_coefficients", (0.5, 1, 2, 3)),
            ("capped_l1", (0.5, 0.2, 0.1, 0.05)),
        )
        for parameter in parameters
        for size in DENSE_SIZES[:4]
    ),
]
