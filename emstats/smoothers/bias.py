"""What smoothing may have taken from a curve, judged by the rows themselves.

A penalty is a normal prior on the curve. Averaging over the strength of that prior, as the rows support
it, allows for curves that a chosen or a fixed amount of smoothing has flattened.

References
----------
Wahba (1983), Bayesian "confidence intervals" for the cross-validated smoothing spline, JRSS B 45.
"""

import numpy as np
import scipy

from emstats._typing import Array


def posterior_square(signal: Array, log_roughness: Array) -> tuple[Array, float]:
    """E[f f'] given signal ~ N(f, I), where f_i ~ N(0, 1 / (penalty * roughness_i)), and the log evidence.

    The prior density of the penalty's degrees of freedom rises in proportion to them. Under a flat one,
    bands fall short of waves that are too faint to be sure of.
    """
    if not len(signal):
        return np.zeros((0, 0)), 0.0
    grid = -np.arange(log_roughness.min() - 8, log_roughness.max() + 4, 0.25)
    odds = np.add.outer(grid, log_roughness)
    factors = scipy.special.expit(-odds)
    evidence = (scipy.special.log_expit(odds) + factors * signal**2).sum(axis=1) / 2
    prior = factors.sum(axis=1) * (factors * (1 - factors)).sum(axis=1)
    evidence += np.log(prior / prior.sum())
    shares, means = scipy.special.softmax(evidence), factors * signal
    return np.diag(shares @ factors) + (means.T * shares) @ means, float(scipy.special.logsumexp(evidence))
