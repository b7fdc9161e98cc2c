"""Missing entries given the observed ones: their moments, and draws."""

from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.parallel import parallel_map
from emstats.engine.record import FitOptions
from emstats.engine.search import maximize
from emstats.errors import FitError
from emstats.inference.bootstrap import replicate_seeds
from emstats.models.base import Setup
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.multivariate.evaluation import has_gaps
from emstats.models.multivariate.noise import WithNoise, normal_part

_ATTEMPTS = 20


def moments(block: Block, mixture: Mixture, theta: Array) -> Array:
    """The responses with conditional means in their gaps, and the conditional standard deviations."""
    responses = block.columns["values"][: mixture.components.size]
    if not has_gaps(block, len(responses)):
        return np.array([responses, np.zeros_like(responses)])
    posterior = mixture.expect(block, theta[None]).posterior[0, :, None]
    means, variances = (
        normal_part(mixture.components).whiten(block, mixture.split(theta[None])[0]).conditional_moments()
    )
    if isinstance(mixture.components, WithNoise):
        centres, widths = (
            np.broadcast_to(part[:, None], (1, 1, *responses.shape)) for part in mixture.components.box
        )
        means = np.hstack([means, centres])
        variances = np.hstack([np.broadcast_to(variances, means[:, 1:].shape), widths**2 / 12])
    mean = (posterior * means[0]).sum(axis=0)
    variance = (posterior * (variances[0] + (means[0] - mean) ** 2)).sum(axis=0)
    missing = np.isnan(responses)
    return np.array([np.where(missing, mean, responses), np.where(missing, np.sqrt(variance), 0.0)])


def draw(block: Block, mixture: Mixture, theta: Array, seed: int) -> Array:
    """The responses with their gaps drawn: first a component for each row, and then from that."""
    responses = block.columns["values"][: mixture.components.size]
    if not has_gaps(block, len(responses)):
        return responses
    rng = np.random.default_rng([seed, block.key, 1])
    posterior = mixture.expect(block, theta[None]).posterior[0]
    labels = (rng.random(block.n_rows) > np.cumsum(posterior, axis=0)[:-1]).sum(axis=0)
    evaluation = normal_part(mixture.components).whiten(block, mixture.split(theta[None])[0])
    normal = np.minimum(labels, evaluation.whitened.shape[1] - 1)
    means = evaluation.conditional_moments()[0][0, normal, :, np.arange(block.n_rows)].T
    drawn = means + evaluation.conditional_noise(normal, rng)
    if isinstance(mixture.components, WithNoise):
        drawn = np.where(labels == normal, drawn, mixture.components.box.draw(block.n_rows, rng))
    return np.where(np.isnan(responses), drawn, responses)


def plausible_params(setup: Setup, theta: Array, count: int, options: FitOptions) -> list[Array]:
    """Estimates from `count` bootstrap resamples, which vary as much as the parameters are uncertain."""
    problem, parametrization = setup
    quiet = replace(options, method="em", progress=False)

    def refit(seed: int) -> Array:
        rng = np.random.default_rng(seed)
        for _ in range(_ATTEMPTS):
            try:
                return parametrization.to_params(maximize(problem.resample(rng), quiet, theta).theta)
            except FitError:
                continue
        raise FitError(
            f"Draws refit the model to resampled rows, and {_ATTEMPTS} resamples in a row had no valid fit. "
            f"{problem.advice}"
        )

    return parallel_map(
        refit, replicate_seeds(options.rng, count), options.n_jobs, options.progress, "Imputing"
    )
