"""The method of docs/method.md, on dense rows. It takes nothing from the package.

An estimate is kept with each patient's contribution to its error, so any variance is a sum.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

from tests.oracles.tables import ARMS, design_of

Z = stats.norm.isf(0.025)


def spread(x, w):
    return np.sqrt(np.diag(np.cov(x.T, aweights=w, ddof=0)))


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


def by_unit(values, units):
    return np.array([values[units == unit].sum(axis=0) for unit in np.unique(units)])


def universal(n, p):
    return np.sqrt(2 * np.log(p) / n)


def lam_rule(n, p, information=1.0, k=0.5):
    return min(0.5, np.interp(information * n / p, [2, 10], [k, 0]) * universal(n, p))


def lasso(z, y, w, penalties):
    """Coordinate descent on centred rows, with weights that sum to 1."""
    b, residual = np.zeros(z.shape[1]), y.copy()
    while True:
        before = b.copy()
        for j, column in enumerate(z.T):
            residual += column * b[j]
            pull = w @ (column * residual)
            b[j] = np.sign(pull) * max(abs(pull) - penalties[j], 0) / (w @ column**2)
            residual -= column * b[j]
        if np.abs(b - before).max() < 1e-11:
            return b


def scaled_lasso(z, y, w, level):
    def at(sigma):
        return lasso(z, y, w, sigma * level * spread(z, w))

    sigma = optimize.brentq(lambda s: np.sqrt(w @ (y - z @ at(s)) ** 2) - s, 0.1, 10, xtol=1e-9)
    return sigma * level, at(sigma)


def logistic(x, y, w):
    """Newton's method. `x` includes the intercept."""
    b = np.zeros(x.shape[1])
    for _ in range(20):
        risk = expit(x @ b)
        b += np.linalg.solve(x.T * (w * risk * (1 - risk)) @ x, x.T @ (w * (y - risk)))
    return b


def least_squares(x, y, w):
    return np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]


def direction(gram, x, lam):
    """The projection, by a general solver on the problem as it is stated."""
    if lam == 0 or not x.any():
        return np.linalg.solve(gram, x)
    length = np.linalg.norm(x)
    unit = x / length
    rows, targets = np.vstack([gram, unit @ gram]), np.append(unit, 1)
    limits = {
        "type": "ineq",
        "fun": lambda u: lam + np.concatenate([rows @ u - targets, targets - rows @ u]),
        "jac": lambda u: np.vstack([rows, -rows]),
    }
    found = optimize.minimize(
        lambda u: u @ gram @ u,
        np.linalg.solve(gram, unit),
        jac=lambda u: 2 * gram @ u,
        method="SLSQP",
        constraints=limits,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return length * found.x


def design_effect(z, y, w, units):
    scores = z * (w * (y - np.average(y, weights=w)))[:, None]
    return max(1, (by_unit(scores, units) ** 2).sum() / (scores**2).sum())


def zou_donner(estimates, covariance):
    """The 95% interval of a difference in risks, from two log odds."""
    se = np.sqrt(np.diag(covariance))
    rho = covariance[0, 1] / se.prod()
    (p1, p0), (l1, l0), (u1, u0) = (expit(estimates + k * Z * se) for k in (0, -1, 1))
    below = (p1 - l1) ** 2 + (u0 - p0) ** 2 - 2 * rho * (p1 - l1) * (u0 - p0)
    above = (u1 - p1) ** 2 + (p0 - l0) ** 2 - 2 * rho * (u1 - p1) * (p0 - l0)
    return p1 - p0 - np.sqrt(below), p1 - p0 + np.sqrt(above)


@dataclass
class Estimate:
    value: float
    errors: np.ndarray  # by independent unit
    model_variance: float
    floor: float = 0.0

    @property
    def variance(self):
        return max(self.errors @ self.errors, self.floor)


def covariance(estimates):
    errors = np.array([each.errors for each in estimates])
    matrix = errors @ errors.T
    np.fill_diagonal(matrix, [each.variance for each in estimates])
    return matrix


def difference(estimates):
    """The first less the second, and its standard error."""
    return estimates[0].value - estimates[1].value, np.sqrt(
        [1, -1] @ covariance(estimates) @ [1, -1]
    )


class Study:
    """What the linear and the logistic fit share. Each arm's weights are 0 outside it."""

    def __init__(self, table, outcome="y", weight=None, cluster=None, arms=ARMS):
        self.x, self.y = design_of(table), table[outcome].to_numpy(float)
        self.w = table[weight].to_numpy(float) if weight else np.ones(len(table))
        self.clustered, self.units = bool(cluster), table[cluster or "id"].to_numpy()
        self.weights = [self.w * (table["arm"] == arm).to_numpy() for arm in arms]
        self.mean, self.scale = np.average(self.x, 0, self.w), spread(self.x, self.w)

    def errors(self, contributions, leverage, coefficients):
        """HC3 for patients, and the usual small-sample factor for clusters."""
        if not self.clustered:
            return contributions / (1 - leverage)
        sums, n = by_unit(contributions, self.units), len(self.y)
        return sums * np.sqrt(len(sums) / (len(sums) - 1) * (n - 1) / (n - coefficients))

    def draw_covariance(self, predictions, w):
        """Of the weighted means of some columns, from one cohort to the next."""
        sums = by_unit((predictions - np.average(predictions, 0, w)) * w[:, None], self.units)
        return sums.T @ sums / w.sum() ** 2


def leverages(x, w):
    return w * np.diag(x @ np.linalg.inv(x.T * w @ x) @ x.T)


class LinearArm:
    def __init__(self, study, weights):
        self.w = weights / weights.sum()
        self.centre, self.level = self.w @ study.x, self.w @ study.y
        self.z, self.y = (study.x - self.centre) / study.scale, study.y - self.level
        self.gram, self.size = self.z.T * self.w @ self.z, 1 / (self.w @ self.w)
        if study.clustered:
            standard = (study.x - study.mean) / study.scale
            self.size /= design_effect(standard, study.y, self.w, study.units)
        level = universal(self.size, len(self.gram))
        self.penalty, self.lasso = scaled_lasso(self.z, self.y, self.w, level)

    def refit(self, elsewhere, paper):
        chosen = list(np.flatnonzero(self.lasso))
        for j in [] if paper else np.argsort(-elsewhere):
            if elsewhere[j] and j not in chosen and 10 * (len(chosen) + 1) <= self.size:
                chosen.append(j)
        self.chosen, self.b = np.sort(chosen).astype(int), self.lasso.copy()
        if not paper:
            self.b[self.chosen] = least_squares(self.z[:, self.chosen], self.y, self.w)
        self.residual = self.y - self.z @ self.b
        self.noise = self.w @ self.residual**2 * self.size / (self.size - len(chosen) - 1)
        self.leverage = leverages(with_ones(self.z[:, self.chosen]), self.w)
        self.lam = lam_rule(self.size, len(self.gram), k=0.35 if paper else 0.5)


class Linear(Study):
    def __init__(self, table, method="refit", **roles):
        super().__init__(table, **roles)
        self.paper, self.arms = method == "paper", [LinearArm(self, w) for w in self.weights]
        for arm in self.arms:
            arm.refit(np.abs([each.lasso for each in self.arms]).max(axis=0), self.paper)
        self.coefficients = sum(len(arm.chosen) + 1 for arm in self.arms)

    def estimate(self, arm, row, intercept=1.0, lam=None):
        x = (row - intercept * arm.centre) / self.scale
        u = direction(arm.gram, x, arm.lam if lam is None else lam)
        value = intercept * arm.level + x @ arm.b + (arm.z @ u) @ (arm.w * arm.residual)
        # The estimate is linear in the outcomes, so its noise follows from each one's multiplier.
        multiplier = intercept + arm.z @ u
        if not self.paper:
            held = arm.z[:, arm.chosen]
            to_refit = np.linalg.solve(held.T * arm.w @ held, held.T)
            multiplier += (x[arm.chosen] - (arm.w * (arm.z @ u)) @ held) @ to_refit
        modelled = arm.noise / arm.size * (arm.w @ multiplier**2)
        errors = self.errors(arm.w * multiplier * arm.residual, arm.leverage, self.coefficients)
        return Estimate(value, errors, modelled, floor=modelled / 2)

    def at(self, row):
        return [self.estimate(arm, row) for arm in self.arms]

    def average(self, w):
        def lam(arm):
            return 0 if arm.size >= 1.5 * len(arm.gram) else 0.6 * arm.lam

        return [self.estimate(arm, np.average(self.x, 0, w), lam=lam(arm)) for arm in self.arms]


class Logistic(Study):
    """With no penalty and an exact projection."""

    def __init__(self, table, **roles):
        super().__init__(table, "event", **roles)
        self.rows = with_ones(self.x)
        self.b = [logistic(self.rows, self.y, w) for w in self.weights]
        self.risks = expit(self.rows @ np.transpose(self.b))

    def estimate(self, index, value, gradient):
        w, risk = self.weights[index], self.risks[:, index]
        working = w * risk * (1 - risk)
        multiplier = self.rows @ np.linalg.solve(self.rows.T * working @ self.rows, gradient)
        contributions = w * multiplier * (self.y - risk)
        errors = self.errors(contributions, leverages(self.rows, working), np.size(self.b))
        return Estimate(value, errors, working @ multiplier**2)

    def at(self, row):
        """The log odds under each arm."""
        x = np.append(1, row)
        return [self.estimate(index, x @ b, x) for index, b in enumerate(self.b)]

    def average(self, w):
        """The mean risk under each arm."""
        w = w / w.sum()
        return [
            self.estimate(index, w @ risk, (w * risk * (1 - risk)) @ self.rows)
            for index, risk in enumerate(self.risks.T)
        ]
