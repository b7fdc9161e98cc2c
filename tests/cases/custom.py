"""A user's EM for a right-censored normal regression, written in each of the ways that EMModel allows."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import emstats as em
from tests.cases import Case

HALF_LOG_TWO_PI = np.log(2 * np.pi) / 2


def simulate(rng, n=120):
    x = rng.normal(size=n)
    y, limit = 1 + 2 * x + rng.normal(size=n), rng.normal(2, 1, n)
    return pd.DataFrame({"x": x, "y": np.minimum(y, limit), "seen": y < limit})


class Censored(em.EMModel):
    """Everything but the M-step."""

    def __init__(self, frame):
        self.frame, self.nobs = frame, len(frame)
        self.x, self.y, self.seen = frame.x.to_numpy(), frame.y.to_numpy(), frame.seen.to_numpy()
        self.start_params = {"Intercept": self.y.mean(), "x": 0.0, "sigma": self.y.std()}
        self.bounds = {"sigma": (0, None)}

    def e_step(self, params):
        mean, sigma = params[0] + params[1] * self.x, params[2]
        z = (self.y - mean) / sigma
        hazard = np.exp(-(z**2) / 2 - HALF_LOG_TWO_PI - log_ndtr(-z))
        variance = np.where(self.seen, 0, sigma**2 * (1 + z * hazard - hazard**2))
        return np.where(self.seen, self.y, mean + sigma * hazard), variance.sum()

    def loglikeobs(self, params):
        z = (self.y - params[0] - params[1] * self.x) / params[2]
        return np.where(self.seen, -(z**2) / 2 - HALF_LOG_TWO_PI - np.log(params[2]), log_ndtr(-z))

    def resample(self, rng):
        return type(self)(self.frame.sample(frac=1, replace=True, random_state=rng))

    def residuals(self, params, expected):
        """The expected residuals, and the expected sum of their squares."""
        residual = expected[0] - params[0] - params[1] * self.x
        return residual, residual @ residual + expected[1]


class ByQ(Censored):
    def q(self, params, expected):
        return -self.nobs * np.log(params[2]) - self.residuals(params, expected)[1] / (2 * params[2] ** 2)


class ByMStep(Censored):
    def m_step(self, expected):
        centred = self.x - self.x.mean()
        slope = centred @ expected[0] / (centred @ centred)
        line = [expected[0].mean() - slope * self.x.mean(), slope]
        return [*line, np.sqrt(self.residuals(line, expected)[1] / self.nobs)]


class ByLouis(ByMStep):
    def complete_score(self, params, expected):
        (residual, squares), sigma = self.residuals(params, expected), params[2]
        return np.array([residual.sum(), residual @ self.x, squares / sigma - self.nobs * sigma]) / sigma**2

    def complete_information(self, params, expected):
        (residual, squares), sigma = self.residuals(params, expected), params[2]
        design = np.stack([np.ones(self.nobs), self.x])
        mixed = 2 * design @ residual / sigma
        corner = 3 * squares / sigma**2 - self.nobs
        return np.block([[design @ design.T, mixed[:, None]], [mixed, corner]]) / sigma**2


def change_units(frame, factor):
    return frame.assign(y=frame.y * factor, x=(frame.x + 3) / factor), -np.log(factor) * frame.seen.sum()


def fit(model, **options):
    return model.fit(**{"n_starts": 2} | options)


CASES = [
    Case(f"custom-{name}", simulate, model, change_units, fit, {"table": "it has no table"})
    for name, model in {"q": ByQ, "m-step": ByMStep, "louis": ByLouis}.items()
]
