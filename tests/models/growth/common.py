"""A growth mixture worked out the slow way: from named parameters, with a dense matrix for each subject."""

import warnings

import numpy as np
import pandas as pd
import patsy
import scipy

from tests.cases.growth import build


class Dense:
    def __init__(self, frame, formula="y ~ t", re_formula="~ t", n_components=2, **options):
        def design(text):
            return patsy.dmatrix(text, frame).design_info

        self.count, self.random = n_components, design(re_formula)
        self.fixed = design(f"{formula.partition('~')[2]} + {options.get('shared', '~ 1')[1:]}")
        self.membership = design(options["membership"]) if "membership" in options else None
        self.subjects = self.read(frame)

    def read(self, frame):
        """By subject: X, Z, the membership covariates and y."""
        designs = [self.fixed, self.random, self.membership or self.random]
        parts = [*map(np.asarray, patsy.build_design_matrices(designs, frame)), frame.y.to_numpy()]
        return {name: [part[at] for part in parts] for name, at in frame.groupby("id").indices.items()}

    def classes(self, params):
        """For each class: beta, B, sigma and the coefficients of its log-odds."""
        params, terms = dict(params), self.random.column_names
        for k in range(self.count):

            def own(name, k=k):
                return params[f"{name}[{k}]" if f"{name}[{k}]" in params else name]

            effects = np.zeros((len(terms),) * 2)
            for i, j in zip(*np.triu_indices(len(terms)), strict=True):
                effects[i, j] = effects[j, i] = own(
                    f"var({terms[i]})" if i == j else f"cov({terms[i]},{terms[j]})"
                )
            if self.membership is None:
                odds = np.log(own("proportion")) if self.count > 1 else 0.0
            else:
                odds = np.array(
                    [own(f"membership.{name}") if k else 0 for name in self.membership.column_names]
                )
            yield np.array([own(name) for name in self.fixed.column_names]), effects, own("sigma"), odds

    def joint(self, params, subjects=None):
        """The log of the prior times the density, subjects by classes."""
        classes, table = list(self.classes(params)), {}
        for name, (x, z, covariates, y) in (subjects or self.subjects).items():
            logs = np.array([covariates[0] @ odds if self.membership else odds for *_, odds in classes])
            table[name] = logs - np.logaddexp.reduce(logs)
            for k, (beta, effects, sigma, _) in enumerate(classes):
                variance, residuals = z @ effects @ z.T + sigma**2 * np.eye(len(y)), y - x @ beta
                squares = residuals @ np.linalg.solve(variance, residuals)
                table[name][k] -= (np.linalg.slogdet(2 * np.pi * variance)[1] + squares) / 2
        return pd.DataFrame(list(table.values()), list(table))

    def by_subject(self, params):
        return np.logaddexp.reduce(self.joint(params).to_numpy(), axis=1)

    def posterior(self, params, subjects=None):
        return scipy.special.softmax(self.joint(params, subjects).to_numpy(), axis=1)

    def effects(self, params, subject):
        """In each class, the mean and the covariance of the effects given the subject's visits."""
        x, z, _, y = subject
        for beta, effects, sigma, _ in self.classes(params):
            gain = effects @ z.T @ np.linalg.inv(z @ effects @ z.T + sigma**2 * np.eye(len(y)))
            yield gain @ (y - x @ beta), effects - gain @ z @ effects

    def course(self, params, subject, future):
        """The subject's posterior, and the means and variances of its curve in each class at `future`."""
        x, z, *_ = future
        pairs = list(zip(self.classes(params), self.effects(params, subject), strict=True))
        means = np.array([x @ beta + z @ mean for (beta, *_), (mean, _) in pairs])
        variances = np.array([np.diag(z @ spread @ z.T) for _, (_, spread) in pairs])
        return self.posterior(params, {0: subject})[0], means, variances


def fit_from_truth(frame, formula="y ~ t", how=None, **options):
    """From the fit in which every class, `k`, is known: quicker than a search, and free of its luck."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = build(frame, formula, **{**options, "known_labels": "k"}).fit(n_starts=1, maxiter=2).params
    return build(frame, formula, **options).fit(start, **how or {})
