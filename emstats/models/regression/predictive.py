"""The distribution of the response that a fitted mixture gives to each of some rows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.families import Family
from emstats.models.glm.layout import Layout
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture


def covariate_columns(matrices: Mapping[str, Array], per_row: Mapping[str, Array]) -> dict[str, Array]:
    """The block columns "design" and, if there is one, "offset"."""
    design = np.vstack([matrices["exog"], matrices["shared"]]) if "shared" in matrices else matrices["exog"]
    if not {"offset", "exposure"} & set(per_row):
        return {"design": design}
    return {"design": design, "offset": per_row.get("offset", 0.0) + np.log(per_row.get("exposure", 1.0))}


class Predictive:
    """Arrays are (components, rows) or (rows,). Gradients are in theta, (parameters, rows)."""

    def __init__(
        self,
        layout: Layout,
        mixture: Mixture,
        theta: Array,
        matrices: Mapping[str, Array],
        per_row: Mapping[str, Array],
        trials: Any = 1.0,
    ) -> None:
        self.layout, self.mixture, self.theta, self.trials = layout, mixture, theta, trials
        columns = covariate_columns(matrices, per_row)
        self.design = columns["design"]
        self.block = Block(columns, self.design.shape[1], matrices.get("membership"))
        shape = (len(layout.families), self.block.n_rows)
        log_prior = mixture.membership.log_prior(self.block, mixture.split(theta[None])[1])[0]
        self.prior, self.eta = np.broadcast_to(np.exp(log_prior), shape), np.zeros(shape)
        for group in layout.groups:
            self.eta[group.members] = group.predictor(theta[None], self.design, columns.get("offset"))[0]

    def _components(self) -> Iterator[tuple[Family, Array, list[Array]]]:
        for family, eta, positions in zip(self.layout.families, self.eta, self.layout.indices, strict=True):
            yield family, eta, list(self.theta[positions[len(self.design) :], None])

    def component_means(self) -> Array:
        return np.array([f.mean(f.predictor(eta)[0], extras)[0] for f, eta, extras in self._components()])

    def mean(self) -> Array:
        return (self.prior * self.component_means()).sum(axis=0)

    def mean_gradient(self, component: int | None = None) -> Array:
        """The gradient of the mixture's mean, or of one component's."""
        gradient = np.zeros((len(self.theta), self.block.n_rows))
        for k, (family, eta, extras) in enumerate(self._components()):
            if family.has_predictor and component in (None, k):
                m, slope, _ = family.predictor(eta)
                first, *others = family.mean(m, extras)[1]
                local = np.vstack([first * slope * self.design, *(other + 0 * eta for other in others)])
                gradient[self.layout.indices[k]] += local * (self.prior[k] if component is None else 1.0)
        if component is None:
            gradient[self.layout.n_params :] = self._through_prior(self.component_means())
        return gradient

    def prior_gradient(self, component: int) -> Array:
        """The gradient of one component's probability."""
        gradient = np.zeros((len(self.theta), self.block.n_rows))
        gradient[self.layout.n_params :] = self._through_prior(np.eye(len(self.prior))[component, :, None])
        return gradient

    def _through_prior(self, values: Array) -> Array:
        """The gradient of the sum of prior times `values`, in the membership parameters."""
        centred = self.prior * (values - (self.prior * values).sum(axis=0))
        gradient = centred[1:, None] * self.mixture.membership.design(self.block)
        return gradient.reshape(self.mixture.membership.n_params, self.block.n_rows)

    def tails(self, y: Any) -> Array:
        """P(Y <= y) and P(Y > y), stacked. The last axis of y broadcasts against the rows."""
        with np.errstate(all="ignore"):
            tails = [family.tails(y, eta, extras, self.trials) for family, eta, extras in self._components()]
        return sum(share * np.array(pair) for share, pair in zip(self.prior, tails, strict=True))  # type: ignore[return-value]

    def quantile(self, q: float) -> Array:
        """The smallest y with P(Y <= y) >= q, by bisection."""

        def reaches(y: Array) -> Array:
            below, above = self.tails(y)
            return below >= q * (1 - 1e-14) if q <= 0.5 else above <= (1 - q) * (1 + 1e-14)

        means = np.clip(self.component_means() * self.trials, -1e100, 1e100)
        low, high = means.min(axis=0), means.max(axis=0)
        width = np.maximum(np.abs(means).max(axis=0) / 16, 1e-30)
        for _ in range(300):
            too_high, too_low = reaches(low), ~reaches(high) & ~np.isnan(high)
            if not (too_high | too_low).any():
                break
            low, high, width = low - too_high * width, high + too_low * width, 4 * width
        if self.layout.groups[0].family.support == "count":
            low, high = np.floor(np.maximum(low, -1)), np.floor(high)
            for _ in range(int(np.log2(np.nanmax(high - low, initial=1.0))) + 1):
                middle = np.floor((low + high) / 2)
                reached = reaches(middle)
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            return high
        # Halving the floats between the ends, not the distance, is exact at any scale and at an atom.
        low, high = _ordinal(low.view(np.int64)), _ordinal(high.view(np.int64))
        for _ in range(65):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reached = reaches(_ordinal(middle).view(float))
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(np.isnan(means).any(axis=0), np.nan, _ordinal(high).view(float))

    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        """A response for each row from its labelled component."""
        values, trials = np.empty(len(labels)), np.broadcast_to(self.trials, labels.shape)
        for k, (family, eta, extras) in enumerate(self._components()):
            own = labels == k
            values[own] = family.draw(family.predictor(eta[own])[0], extras, trials[own], rng)
        return values


def _ordinal(bits: Array) -> Array:
    """Between the bits of floats and integers in the same order. It is its own inverse."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)
