"""Break each safeguard and each term of the information in turn, and see a test fail.

    python -m tests.mutations            # all of them
    python -m tests.mutations em- ridge  # those whose name starts so

Each change is made in a temporary copy of the package and the tests.
"""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parent.parent
TIMEOUT = 600


class Mutation(NamedTuple):
    """`old` becomes `new` in `file`, which lies under emstats/. A test in `selection` should then fail."""

    name: str
    file: str
    old: str
    new: str
    selection: str

    def changed_source(self):
        source = (ROOT / "emstats" / self.file).read_text("utf-8")
        if (count := source.count(self.old)) != 1:
            raise ValueError(f"{self.name}: {self.old!r} occurs {count} times in {self.file}, not once.")
        return source.replace(self.old, self.new)


def derivatives(case):
    return f"tests/models/test_properties.py::test_derivatives_equal_numerical_ones[{case}]"


ENGINE = "tests/engine/test_safeguards.py"
MODELS = "tests/models/test_safeguards.py"
MANY_ROWS = "tests/models/regression/test_penalized_large.py"
LOUIS = "tests/models/test_louis.py"
PRIOR = "tests/models/mixture/test_prior.py::test_mode_and_errors_are_those_of_a_naive_posterior"
LINKAGE = "tests/models/custom/test_model.py::test_linkage"
PLAIN, MEMBERSHIP = derivatives("gaussian-identity"), derivatives("student_t-membership-freq_weights")
GROUPS, CENSORED = derivatives("lognormal-groups-freq_weights"), derivatives("gamma-censored")
GAPS, REML = derivatives("normals-full-everything"), derivatives("random-two-slopes-reml")
CUSTOM, RANDOM = "tests/models/custom/test_model.py", "tests/models/random_effects/test_random_effects.py"
STRUCTURES = "tests/models/multivariate/test_inference.py::test_louis_equals_the_numerical_hessian"
MEANING, ROWS, DOUBTS = (f"tests/formula/test_{name}.py" for name in ("meaning", "rows", "doubts"))
BOOTSTRAP, GAM = "tests/inference/test_bootstrap.py", "tests/models/gam/test_inference.py"
CLASSES, GOODNESS = (f"tests/models/latent_class/test_{name}.py" for name in ("fit", "goodness"))
STEPS = "tests/stepwise/test_three_step.py"
BOTH_STEPS = f"{STEPS}::test_the_sandwich_is_the_sensitivity_of_both_steps_to_each_cluster"
LABELS, NOISE = "tests/models/mixture/test_labels.py", "tests/models/multivariate/test_noise.py"
LENGTHENING = "tests/models/multivariate/test_gaps.py::test_longer_steps_keep_the_maximum_and_near_it_sooner"
CLASSIFICATION = "tests/models/mixture/test_classification.py"
GROWTH, SUBJECTS = (f"tests/models/growth/test_{name}.py" for name in ("fit", "subjects"))
PROPORTIONAL = derivatives("growth-proportional-freq_weights")
LEVELS, TRUNCATION, CURE = (
    f"tests/models/regression/test_{name}.py" for name in ("categorical", "truncation", "cure")
)
FAMILIES, PLOTS = "tests/families/test_mixtures.py", "tests/graphics/test_responses.py"
SURVEY, CONSTRAINTS = "tests/inference/test_survey.py", "tests/models/mixture/test_constraints.py"
PENALIZED = "tests/models/regression/test_penalized.py"
FOLDS, HABITS = "tests/selection/test_validation.py", "tests/results/test_habits.py"
LAZY = "tests/partitioned/test_effects.py"
DASK_CLUSTERS, DASK_KNOTS = "tests/partitioned/test_clusters.py", "tests/partitioned/test_knots.py"
DASK_PASSES = "tests/partitioned/test_passes.py"
MARGINS, BANDS = (f"tests/results/test_{name}.py" for name in ("margins", "quantities"))
SANDWICH = f"{PENALIZED}::test_the_sandwich_is_the_sensitivity_of_the_estimate_to_each_row"

# For each file: the name, the old text, the new text and the selection.
# fmt: off
TABLE = {
    "engine/record.py": [
        ("record-fall", "self.recorded(value)", "max(value, self.value)", "tests/engine/test_record.py"),
    ],
    "engine/em.py": [
        ("em-resumed-value", "run.recorded(float(value))", "max(float(value), run.value)", ENGINE),
        ("em-invalid-start", 'else "invalid"', 'else "running"', ENGINE),
        ("em-acceptance", "values >= current - rounding(current)", "values > -np.inf", ENGINE),
        ("em-infinite", " & (values < np.inf)", "", ENGINE),
        ("em-halving", "(trials[~accepted] + self.thetas[pending]) / 2", "trials[~accepted]", ENGINE),
        ("em-stall", '.status = "stalled"', '.status = "settled"', ENGINE),
        ("em-descent-report", "if halving == 0:", "if False:", ENGINE),
        ("em-collapse", "elif not can_step:", "elif False:", ENGINE),
        ("squarem-acceptance", "accepted &= ", "accepted = ", ENGINE),
        ("squarem-finite", "if speculative:", "if False:", ENGINE),
        ("squarem-reach", "1.0, self.max_length[active])", "1.0, np.inf)", ENGINE),
    ],
    "engine/newton.py": [
        ("step-acceptance", "value >= least", "True", ENGINE),
        ("step-infinite", "np.isfinite(value) and ", "", ENGINE),
        ("step-finite-score", " and np.isfinite(score).all()", "", ENGINE),
        ("step-halving", "0.5 ** np.arange(halvings)", "np.ones(1)", ENGINE),
        ("step-short-gain", "run.value + rounding(run.value)", "run.value", ENGINE),
        ("newton-length", "(np.abs(step) <= longest).all()", "True", ENGINE),
        ("newton-uphill", "np.abs(self.values) + damping", "self.values + damping", ENGINE),
        ("newton-unknown-information", "else -np.eye(", "else np.eye(", ENGINE),
        ("quasi-newton-last-step", "curvature.value >= run.value - rounding(run.value)", "True", ENGINE),
        ("quasi-newton-length", " or np.abs(step).max() > _LONGEST_STEP", "", ENGINE),
        ("judge-saddle", "if metric.is_maximum else", "if True else", ENGINE),
        ("judge-score", "max(tol, STALLED_TOL)", "np.inf", ENGINE),
    ],
    "engine/climb.py": [
        ("finish-saddle", " and metric.is_maximum", "", ENGINE),
        ("finish-collapse", "on_ridge and problem.collapsed(", "False and problem.collapsed(", ENGINE),
        ("finish-stall", "run.value <= before + rounding(before)", "False", ENGINE),
        ("variational-invalid-start", 'else "invalid"', 'else "running"', ENGINE),
        ("variational-collapse", "not np.isfinite(bound)", "False", ENGINE),
        ("finish-after-stall", 'if run.status == "stalled":', "if False:", ENGINE),
    ],
    "engine/ridge.py": [
        ("ridge-gain", "value - run.value) > rounding(run.value)", "value - run.value) > -np.inf", ENGINE),
        ("ridge-shrinking", "radius = length / 3", "radius = length", ENGINE),
        ("ridge-finite", "not np.isfinite(value + score.sum())", "False", ENGINE),
        ("ridge-correction-gain", "new_value > value and ", "", ENGINE),
        ("ridge-correction-finite", " and np.isfinite(new_value + new_score.sum())", "", ENGINE),
        ("ridge-saddle", "if self.values[0] < 0:", "if False:", ENGINE),
        ("ridge-length", "/ longest_step(run.theta)", "/ np.inf", ENGINE),
    ],
    "engine/optimizers.py": [
        ("optimizer-invalid-start", 'else "invalid"', 'else "running"', ENGINE),
        ("optimizer-newton-halving", "[1].step(run.theta, score), halvings=40",
         "[1].step(run.theta, score), halvings=1", ENGINE),
        ("optimizer-line-halving", "direction, halvings=40", "direction, halvings=1", ENGINE),
        ("optimizer-line-convex", "if drop > 0 else", "if drop else", ENGINE),
        ("optimizer-line-uphill", "if slope > 0 else", "if True else", ENGINE),
        ("optimizer-secant-halving", "metric.step(run.theta, score), halvings=40",
         "metric.step(run.theta, score), halvings=1", ENGINE),
        ("optimizer-scipy-finite", "if np.isfinite(value) else", "if True else", ENGINE),
        ("optimizer-scipy-stall", "run.value <= before + rounding(before)", "False", ENGINE),
    ],
    "engine/race.py": [
        ("race-collapse", "if has_collapsed else (run.status, next(verdicts))",
         "if False else (run.status, next(verdicts, None))", ENGINE),
        ("race-failed", "if not run.failed), key", "), key", ENGINE),
    ],
    "engine/active_set.py": [
        ("penalized-em-acceptance", ".step(is_last=True)",
         "\n        self.run.move(t := self.problem.em_step(self.run.theta[None])[1][0], "
         "self.problem.score(t)[0])", ENGINE),
        ("penalized-newton-acceptance", "try_step(problem, self.run, part * step, halvings=1)[1]",
         "not self.run.move(theta + step, problem.score(theta + step)[0])", ENGINE),
        ("penalized-kink", "if not crossing.size:", "if True:", ENGINE),
        ("penalized-kkt", "if violation <= enough else", "if not exhausted else", ENGINE),
        ("penalized-newton-shortening", "4 if self.is_fresh else 1", "1", ENGINE),
        ("penalized-newton-uphill", "not failure and ", "", ENGINE),
        ("penalized-newton-length", " and np.abs(step).max() <= _LONGEST_STEP", "", ENGINE),
        ("penalized-idle", "idle > _MOST_IDLE_STEPS", "False", ENGINE),
    ],
    "models/regression/penalized/climb.py": [
        ("penalized-finite-score", "value + 0 * score.sum()", "value", MODELS),
        ("penalized-collapse", "if likelihood.collapsed(theta[None])[0]:", "if False:", MODELS),
    ],
    "models/mixture/problem.py": [
        ("variational-acceptance", "bound >= value - rounding(value)", "True", MODELS),
        ("variational-halving", "(theta + update) / 2", "update", MODELS),
        ("prior-information", "self.prior and self.prior.curvature(theta)",
         "self.prior and self.prior.curvature(theta)._replace(observed=0.0)", PRIOR),
    ],
    "models/glm/components.py": [
        ("formula-unobserved", 'if "upper" not in block.columns:', "if True:", ROWS),
        ("collapse-regression", "updates[self.collapsed(updates)] = np.nan", "pass", MODELS),
        ("m-step-length", "[shorten(step) for step in steps]", "steps", MODELS),
        ("m-step-shared-length", "(step if whole else shorten(step))", "step", MODELS),
        ("m-step-mean", "np.isfinite(exact)", "True", MODELS),
    ],
    "models/multivariate/components.py": [
        ("collapse-normals", "self.collapsed(updates)[:, None]", "False", MODELS),
    ],
    "models/gam/scoring.py": [
        ("gam-barrier", "if likelihood.edges and (", "if False and (", GAM),
        ("gam-acceptance", "if error <= ", "if True or error <= ", MODELS),
        ("gam-halving", "0.5 ** np.arange(40)", "np.ones(1)", MODELS),
        ("gam-finite", "if np.isfinite(likelihood.value(eta, state.extras)):", "if True:", MODELS),
        ("gam-damping", "0.5 if waited > 4 else 1.0", "1.0", MODELS),
    ],
    "models/gam/likelihood.py": [
        ("gam-extras-acceptance", ">= value - 1e-13 * abs(value)", "> -np.inf", MODELS),
        ("gam-extras-halving", "step /= 2", "pass", MODELS),
    ],
    "models/custom/problem.py": [
        ("custom-q-acceptance", "q(trial) >= value - rounding(value)", "True", MODELS),
        ("custom-score-variance", "complete - variance[0]", "complete", LINKAGE),
        ("custom-oakes", "/ 8) * slope", "/ 8)", LINKAGE),
        ("custom-bend", "np.diag(score *", "np.diag(0 *", derivatives("custom-louis")),
        ("custom-q-halving", "theta + step / 2**halvings", "theta + step", MODELS),
        ("custom-descent", "if self.strict and", "if False and", CUSTOM),
        ("custom-last-step", "if np.isfinite(update).all():", "if False:", MODELS),
        ("custom-domain", "except _OUTSIDE:", "except ():", CUSTOM),
        ("custom-complete", "complete - variance[0]", "1.01 * complete - variance[0]", LINKAGE),
    ],
    "models/mixture/likelihood.py": [
        ("survey-squared", "scores * block.sampling_weights", "scores", SURVEY),
        ("louis-components", "= evaluation.information(", "= 1.01 * evaluation.information(", PLAIN),
        ("louis-membership", "= self.membership.information(", "= 0 * self.membership.information(", LOUIS),
        ("louis-hidden", "-= evaluation.hidden_information(", "-= 0 * evaluation.hidden_information(", GAPS),
        ("louis-variance", "self._score_variance(block, expectation)", "0", PLAIN),
        ("louis-variance-of-doubtful", "elif len(doubtful):", "elif False:", LOUIS),
        ("louis-doubt", "> 1e-18", "> 1e-3", LOUIS),
        ("louis-own-label", "weighted_gram(own, odds_against)", "0", PLAIN),
        ("louis-own-label-mean", "np.maximum(1 - tau, 0)", "1", PLAIN),
        ("louis-cross-label", "-(own @ means[earlier].T)", "0", LOUIS),
        ("louis-membership-score", "design(block), factor,", "design(block), 0,", MEMBERSHIP),
        ("louis-variance-weights", "np.sqrt(block.weights)", "1.0", MEMBERSHIP),
        ("louis-complete-weights", "block.weighted(posterior[0])", "posterior[0]", MEMBERSHIP),
    ],
    "models/mixture/membership.py": [
        ("membership-own", "+= own[:, part]", "+= 0", LOUIS),
        ("membership-products", "-weighted @", "0 * weighted @", MEMBERSHIP),
        ("membership-weights", "else block.unit_weights\n", "else 1.0\n", MEMBERSHIP),
        ("m-step-membership-length", "thetas + shorten(", "thetas + (", MODELS),
    ],
    "models/mixture/block.py": [
        ("groups-repeats", 'weights * self.columns["repeats"]', "weights", GROUPS),
    ],
    "models/glm/evaluation.py": [
        ("groups-score", "self.block.to_units(part.row_scores(member))",
         "self.block.to_units(part.row_scores(member)) / self.block.sizes", LOUIS),
        ("regression-shared", "-= own", "= -own", derivatives("gaussian-shared-equal_scale")),
    ],
    "models/glm/terms.py": [
        ("regression-coefficients", "weights * second)", "weights * second * 1.01 ** (factors - 1))",
         PLAIN),
        ("regression-cross", "weights * second)", "weights * second * (factors == 2))",
         PLAIN),
        ("regression-extras", "_weighted_sum(weights, second)", "1.01 * _weighted_sum(weights, second)",
         PLAIN),
    ],
    "families/censoring.py": [
        ("censoring-density", "flow * curvature", "0 * flow", CENSORED),
        ("censoring-square", "part - first[i] * first[j]", "part", CENSORED),
        ("censoring-shape", "shape_bend + first[-1] ** 2", "shape_bend", CENSORED),
    ],
    "models/multivariate/evaluation.py": [
        ("normals-bend", " - tangent.curvature(zz / 2 - half)", "", derivatives("normals-VEV-gaps")),
        ("normals-cross", "(whitening.T @ slopes @ zx)", "(0 * slopes @ zx)", GAPS),
        ("gaps-means", "return means.reshape(n_means,", "return 0 * means.reshape(n_means,", GAPS),
        ("gaps-cross", "cross @ slopes.T", "0 * cross @ slopes.T", GAPS),
        ("gaps-covariances", "slopes @ products @", "0 * slopes @ products @", GAPS),
        ("gaps-fourth-moments", "+= scaled @", "+= 0 * scaled @", GAPS),
        ("gaps-score", "+= pick(hidden,", "+= pick(0 * hidden,", GAPS),
        ("gaps-diagonal-means", "(self.design * row)", "(self.design * 0)", STRUCTURES),
        ("gaps-diagonal-variances", "hidden.sum(axis=1)", "0 * hidden.sum(axis=1)", STRUCTURES),
        ("gaps-diagonal-score", "whitened**2 + self.missing", "whitened**2", STRUCTURES),
        ("normals-means", "* xx[:, None]", "* xx[:, None] * 1.01", GAPS),
        ("normals-covariances", "slopes @ (zz - half)", "slopes @ half", GAPS),
        ("normals-diagonal-means", "np.diag(scales**-2.0)", "np.diag(1.01 * scales**-2.0)", STRUCTURES),
        ("normals-diagonal-cross", "cross = (zx /", "cross = 0 * (zx /", STRUCTURES),
        ("normals-diagonal-variances", "* zz) @ scale_map / 2", "* zz) @ scale_map", STRUCTURES),
    ],
    "models/mixture/prior.py": [
        ("prior-spreads", "evaluation.information(", "0 * evaluation.information(", PRIOR),
        ("prior-shares", "membership.information(", "0 * membership.information(", PRIOR),
    ],
    "models/mixed/likelihood.py": [
        ("random-beta", "= self.marginal.gram[:-1, :-1]", "= 1.01 * self.marginal.gram[:-1, :-1]", REML),
        ("random-beta-gamma", "marginal.cross @", "0 * marginal.cross @", REML),
        ("random-beta-sigma", "2 * self.score[:p]", "0", REML),
        ("random-gamma", "(marginal.precision, self._pull", "(marginal.precision, 0 * self._pull", REML),
        ("random-gamma-expected", " - upper[p:-1, p:-1]", "", REML),
        ("random-gamma-absorbed", "/ 2 - self.absorbed", "/ 2", REML),
        ("random-gamma-restricted", "slopes @ slopes.T / 2", "0", REML),
        ("random-gamma-sigma", "self._pull_squared.sum(", "0 * self._pull_squared.sum(", REML),
        ("random-sigma", "2 * self.sum_of_squares", "2 * marginal.df", REML),
        ("random-expected-gamma-sigma", "(self.precision - self.absorbed)", "self.precision", LOUIS),
        ("random-expected-sigma", "2 * self.df", "2 * self.statistics.n_rows", LOUIS),
    ],
    "models/random_effects/problem.py": [
        ("random-root-bend", "2 * matrices.trace_products(", "0 * matrices.trace_products(", LOUIS),
        ("random-root-sigma", "2 * matrices.along_basis(", "0 * matrices.along_basis(", LOUIS),
    ],
    "families/base.py": [
        ("m-step-extras-length", "np.maximum(curvature, np.abs(score))", "curvature", MODELS),
        ("link-bend", " + terms.first[0] * curvature", "", derivatives("gaussian-log")),
        ("link-cross", "terms.second[0, j] * slope", "terms.second[0, j]", derivatives("gaussian-log")),
    ],
    "models/regression/penalized/tuning.py": [
        ("penalized-quadratic-tested", "grid[:count] if holds else grid", "grid[:count]", MANY_ROWS),
    ],
    "models/regression/penalized/merging.py": [
        ("penalized-merged-zeros", " + (y >= 0) + (y > 0)", "", MANY_ROWS),
    ],
    "models/regression/penalized/steps.py": [
        ("penalized-step-length", "else shorten(step)", "else step", MODELS),
        ("penalized-membership-length", "+= shorten(", "+= (", MODELS),
    ],
    "models/gam/backfitting.py": [
        ("survey-gcv", "nobs / design_effect - self.df", "nobs - self.df", SURVEY),
        ("gam-median-damping", "min(1.0, max(8 / sweep, 0.2))", "1.0", MODELS),
        ("gam-kept-scale", "self.scale * float(", "float(", "tests/models/gam/test_gam.py -k scale"),
    ],
    "smoothers/base.py": [
        ("gam-cell-weights", " * weights[rows]) @", ") @", "tests/smoothers -k dense"),
    ],
    "smoothers/tensor.py": [
        ("gam-tilt-stale", 'vars(self).pop("_loadings", None)', "pass", "tests/smoothers -k tilt"),
    ],
    "engine/progress.py": [
        ("progress-one-bar", "self._whole = outer", "pass", "tests/engine/test_progress.py"),
    ],
    "models/latent_class/problem.py": [
        ("classes-batches", "len(usual[0]) >= size", "size", f"{CLASSES} -k reading"),
    ],
    "models/mixed/boundary.py": [
        ("random-boundary-acceptance", "reached >= self._least", "np.inf >= self._least",
         f"{RANDOM}::test_balanced_one_way_is_anova"),
    ],
    "models/random_effects/parameters.py": [
        ("natural-random-cross", " - 2 * gradient / sigma", "", REML),
        ("natural-random-gamma", "6 * gradient", "0 * gradient", REML),
        ("natural-random-sigma", " - score[-1])", ")", REML),
    ],
    "inference/parameters.py": [
        ("natural-logs", "np.diag(self.logged *", "np.diag(0 *", PLAIN),
    ],
    "models/custom/space.py": [
        ("natural-custom", "np.diag(score *", "np.diag(0 *", derivatives("custom-louis")),
    ],
    "models/multivariate/parameters.py": [
        ("natural-normals", "-= moves.T @", "-= 0 * moves.T @", GAPS),
    ],
    "models/regression/penalized/objective.py": [
        ("sandwich-bend", "np.diag(self.curvatures(theta, shares))", "np.diag(0 * theta)", SANDWICH),
        ("sandwich-cross", "slopes.T @ jacobian", "0", SANDWICH),
        ("sandwich-shares", "np.diag(gradient) - cross - cross.T", "0", SANDWICH),
        ("sandwich-membership", "mixing, costs) / likelihood.size", "mixing, costs) * 0", LOUIS),
    ],
    "inference/covariance.py": [
        ("far-rows", "(falls > 0.7) & (falls < 1.4)", "falls == falls", "tests/inference/test_far_rows.py"),
    ],
    "inference/bootstrap.py": [
        ("bootstrap-idle", "matrix + jacobian @", "matrix + 0 * jacobian @", BOOTSTRAP),
    ],
    "results/limits.py": [
        ("limits-extreme", "if is_extreme.any():", "if False:", "tests/results/test_limits.py"),
    ],
    "formula/evaluation.py": [
        ("formula-overflow", "_largest(rounded) >= 2.0**62", "False", MEANING),
        ("formula-users", "rounded if is_arithmetic and keeps_digits else exact", "exact", MEANING),
        ("formula-text-of-ints", "if is_arithmetic and keeps_digits", "if keeps_digits", MEANING),
    ],
    "formula/types.py": [
        ("formula-zone", "column.dt.tz_convert(zone)", "column", MEANING),
        ("formula-order", "return _as_categorical(column, dtype, name)", "return column", MEANING),
    ],
    "formula/reading.py": [
        ("formula-earlier", "usage.computed.clear()", "pass", MEANING),
        ("formula-snapshot", "frames.snapshot(data)", "data", ROWS),
        ("formula-repeats", "repeated_rows(frame, subset)", "None", ROWS),
    ],
    "formula/options.py": [
        ("formula-series", "and tables.same_values(", "and (", ROWS),
    ],
    "formula/doubts.py": [
        ("formula-doubling", "towers and row ==", "row ==", DOUBTS),
        ("formula-prices", '.endswith("9")', '.endswith("x")', DOUBTS),
    ],
    "formula/sizes.py": [
        ("formula-width", "check_design_size(n_rows, total)", "pass", "tests/formula/test_sizes.py"),
    ],
    "models/tabular/units.py": [
        ("formula-weights", 'options.append("freq_weights")', "pass", ROWS),
    ],
    "models/latent_class/items.py": [
        ("classes-information", " - same * np.outer(outer, theta)", "", derivatives("classes-mixed")),
    ],
    "models/latent_class/patterns.py": [
        ("classes-covariates", "() if block.membership is None else block.membership", "()", CLASSES),
        ("classes-long-patterns", "if bound * base >= 2**63:", "if False:", CLASSES),
    ],
    "models/latent_class/parameters.py": [
        ("classes-false-zero", "_OFF_ZERO = 1e-3", "_OFF_ZERO = 0.0", CLASSES),
    ],
    "models/latent_class/base.py": [
        ("classes-exact-zeros", "if not zeros.any():", "if True:", CLASSES),
        ("classes-clusters", 'in ("cluster", "survey")', "in ()", CLASSES),
        ("classes-unasked", "_UNASKED = 0.5", "_UNASKED = 0.0", CLASSES),
    ],
    "models/latent_class/goodness.py": [
        ("classes-empty-cells", "counts @ np.expm1(log_ratios)", "counts @ log_ratios**2", GOODNESS),
        ("classes-margins", "if is_measure.any():", "if False:", GOODNESS),
        ("classes-rounding", "(below - negated) / 2", "cuts", GOODNESS),
    ],
    "models/growth/base.py": [
        ("growth-copies", " + copies * len(rows.grouping)", "", GROWTH),
        ("growth-zero-multiplier", "if len(structure.multipliers) else ()", "if False else ()", GROWTH),
    ],
    "models/growth/nesting.py": [
        ("growth-nested", "for other, theta in nested:", "for other, theta in ():", GROWTH),
    ],
    "models/growth/parameters.py": [
        ("growth-proportional-bend", " @ slopes + bend", " @ slopes", PROPORTIONAL),
    ],
    "models/growth/subjects.py": [
        ("growth-forecast-posterior", " + excess[k] * self.scores[k]", "", SUBJECTS),
        ("growth-forecast-class", " + (self._means - self.mean()) ** 2", "", SUBJECTS),
    ],
    "models/mixed/statistics.py": [
        ("growth-wild-subject", "squares.sum(axis=0) + 1e-300", "np.ones(len(starts))", SUBJECTS),
    ],
    "stepwise/influence.py": [
        ("steps-first-estimates", "slopes = slopes @ root @ root.T", "slopes = 0 * slopes", BOTH_STEPS),
    ],
    "stepwise/likelihood.py": [
        ("steps-bch-weights", "inv(self.errors)[block.labels].T", "inv(self.errors)[:, block.labels]", STEPS),
    ],
    "stepwise/matching.py": [
        ("steps-other-rows", "    _check_values(data, frame, positions)\n", "", STEPS),
    ],
    "models/mixture/labels.py": [
        ("labels-order", "np.where(allowed, -merits,", "np.where(allowed, merits,", LABELS),
    ],
    "models/mixture/classification.py": [
        ("classification-errors", "crossed / sizes[:, None]", "crossed / sizes", CLASSIFICATION),
    ],
    "models/multivariate/lengthening.py": [
        ("lengthen-means", "stretch @ (stretch @ shifts)", "shifts", LENGTHENING),
        ("lengthen-tied", "if structure.is_tied and", "if False and", LENGTHENING),
        ("lengthen-linear", "if structure.code not in _LINEAR", "if False", LENGTHENING),
    ],
    "models/multivariate/noise.py": [
        ("noise-gaps", "@ ~np.isnan(block", "@ ~np.isinf(block", NOISE),
    ],
    "models/gam/diagnosis.py": [
        ("gam-far-row", "_RUNAWAY_SHARE * np.abs(m)", "0", GAM),
    ],
    "models/gam/bootstrap.py": [
        ("gam-unseen-level", "(directions * extra)", "(directions * 0)", GAM),
    ],
    "models/glm/cutpoints.py": [
        ("closed-gap", "return -moves * (steps > 0)", "return -gaps * (steps > 0)", LEVELS),
    ],
    "models/glm/coordinates.py": [
        ("false-constant", "    if family.has_cutpoints:", "    if False:", LEVELS),
    ],
    "formula/categories.py": [
        ("level-order", "tuple(sorted(levels, key=response.order.index))", "levels", LEVELS),
    ],
    "families/checks.py": [
        ("split-group", "if data.n_groups and len(set(families)) > 1:", "if False:", FAMILIES),
    ],
    "families/ordinal.py": [
        ("cutpoint-gradient", "shifts = [-slope", "shifts = [slope", FAMILIES),
    ],
    "formula/truncation.py": [
        ("truncation-count-limit", "np.ceil(window[1]) - 1", "np.floor(window[1])", TRUNCATION),
    ],
    "models/glm/truncation.py": [
        ("louis-window", "seen.observed - window.observed", "seen.observed - window.complete", TRUNCATION),
    ],
    "models/mixture/results.py": [
        ("unseen-never-chosen", 'if "unseen" in self.mle_retvals and self.n_components > 1:',
         "if False:", TRUNCATION),
    ],
    "models/regression/doubts.py": [
        ("plateau-limit", " or limit > _MOST_LEFT", "", CURE),
    ],
    "results/truncated.py": [
        ("seen-shares", "np.log(predictive.prior) + logs", "np.log(predictive.prior) + 0 * logs", TRUNCATION),
    ],
    "inference/survey.py": [
        ("survey-domain", "return inside + (means * (factors * outside)) @ means.T", "return inside", SURVEY),
        ("survey-one-psu", "if present.sum() <= 1:", "if False:", SURVEY),
    ],
    "stepwise/analysis.py": [
        ("survey-three-step", " * model.data.recipe.weight_scale", "", SURVEY),
    ],
    "models/mixture/constrained.py": [
        ("constraint-curvature", "observed + bending", "observed", CONSTRAINTS),
        ("constraint-numbers", " and self.surface.holds(moved[0]):", ":", CONSTRAINTS),
        ("constraint-thinness", "self._as_spread.thinness", "self.free.thinness", CONSTRAINTS),
    ],
    "inference/surface.py": [
        ("constraint-units", "jacobian[self.solved.pivots] = -self.solved.others @ jacobian",
         "pass", CONSTRAINTS),
        ("constraint-limit", "travelled > _FAR and", "False and", CONSTRAINTS),
    ],
    "graphics/survival.py": [
        ("plot-entry", "(reaching(lower) - reaching(entry))", "reaching(lower)", PLOTS),
    ],
    "graphics/curves.py": [
        ("plot-level", "replace(whole, column=number)", "replace(whole, column=0)", PLOTS),
    ],
    "inference/folds.py": [
        ("folds-random", "rng.multivariate_hypergeometric(left, left.sum() // remaining)",
         "left // remaining", FOLDS),
    ],
    "selection/validation.py": [
        ("folds-survey-repeats", 'if cov_type == "survey" and', "if False and", FOLDS),
        ("folds-held-out", "training = self._part(1 - shares)", "training = self.rows", FOLDS),
        ("folds-surprise", "_SURPRISE = 2 * np.log(1e4)", "_SURPRISE = np.inf", FOLDS),
    ],
    "results/numbers.py": [
        ("report-f-test", "request.cluster_df or self.df_resid", "self.df_resid", HABITS),
    ],
    "results/paper.py": [
        ("report-strays", "self.take(kept) if any(named) else self", "self", "tests/selection/test_table.py"),
    ],
    "results/quantities.py": [
        ("report-quantile", "self._score(self.below, self.above)[1]", "self._score(*start)[1]", BANDS),
    ],
    "formula/slopes.py": [
        ("margins-origin", "max(_STEP, np.cbrt(np.finfo(float).eps * origin))", "_STEP", MARGINS),
        ("margins-outlier", "np.clip(high - low, 1e-4 * sd, sd) if high > low else sd", "sd", MARGINS),
    ],
    "formula/scenario.py": [
        ("margins-jump", "return not is_whole and has_jump(", "return False and has_jump(", MARGINS),
    ],
    "results/margins.py": [
        ("margins-missing", "(weights * ~np.isnan(distance)).sum()", "weights.sum()", MARGINS),
    ],
    "results/inversion.py": [
        ("quantile-last-step", "_LAST_STEP = 1e-6", "_LAST_STEP = 1e-2", BANDS),
    ],
    "results/changes.py": [
        ("effects-new-shares", 'self.odds is not None and "membership" in edit', "False", MARGINS),
        ("effects-new-columns", "for places, new in self._columns(edit):", "for places, new in ():", MARGINS),
        ("effects-offset", "if edit.keys() & set(OFFSETS):", "if False:", MARGINS),
    ],
    "formula/centres.py": [
        ("median-tie", "(lead <= slack).sum()", "(lead < -slack).sum()", "tests/formula/test_centres.py"),
    ],
    "formula/columns.py": [
        ("effects-rare-column", "not np.ptp(own := columns", "not len(own := columns", LAZY),
        ("effects-rare-value", "(dummy and _is_binary(own).all()))", "False)", LAZY),
    ],
    "partitioned/clusters.py": [
        ("dask-psu-repeats", ' / table["repeats"].to_numpy()[used]', "", f"{DASK_CLUSTERS} -k regression"),
    ],
    "partitioned/psus.py": [
        ("dask-psu-hands", 'label_keys(self.table["psu"]) % count', "self.table.index % count",
         f"{DASK_CLUSTERS} -k regression"),
        ("dask-psu-labels", "[is_in].to_numpy() for", ".to_numpy()[is_in] for", f"{DASK_CLUSTERS} -k long"),
    ],
    "partitioned/quantiles.py": [
        ("dask-quantile-slack", "(ranks - self.slack, ranks)", "(ranks, ranks)", f"{DASK_KNOTS} -k numpys"),
    ],
    "partitioned/transforms.py": [
        ("dask-knot-ties", "np.repeat(knots, 3)[1:-1]", "knots", f"{DASK_KNOTS} -k stays"),
    ],
    "partitioned/master_sample.py": [
        ("dask-master-rare", "leverage.mean()) ** 2", "leverage.mean()) ** 0", f"{DASK_PASSES} -k rare"),
        ("dask-master-groups", "PARTITION / len(rows)", "PARTITION / len(weights)",
         f"{DASK_PASSES} -k large"),
    ],
    "partitioned/scenarios.py": [
        ("effects-rare-date", ".nunique() <= FEW_LEVELS", ".nunique() < 0", LAZY),
        ("effects-whole-groups", "if whole_groups and data.shuffle", "if False", LAZY),
    ],
    "models/tabular/effects.py": [
        ("margins-by-column", "spread := spread_variables(data.recipe, roles)", "spread := []", MARGINS),
    ],
}
# fmt: on
MUTATIONS = [Mutation(name, file, *rest) for file, rows in TABLE.items() for name, *rest in rows]


def run_in_copy(selection, mutation=None):
    """pytest's finished process for the selection, on a copy of the checkout with the mutation in it."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copytree(ROOT / "emstats", copy / "emstats")
        # Some tests run the manual's examples.
        for name in ("tests", "docs"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if mutation:
            (copy / "emstats" / mutation.file).write_text(mutation.changed_source(), "utf-8")
        return subprocess.run(
            [sys.executable, "-m", "pytest", "-xq", "--tb=line", *selection.split()],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": folder, "COLUMNS": "200"},
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )


@functools.cache
def passes_unchanged(selection):
    return run_in_copy(selection).returncode == pytest.ExitCode.OK


def outcome(mutation):
    """One of "caught", "survived" and "error", and the test that failed or the reason."""
    try:
        # A test that fails anyway would catch everything.
        if not passes_unchanged(mutation.selection):
            return "error", f"{mutation.selection} does not pass without the change"
        process = run_in_copy(mutation.selection, mutation)
    except (ValueError, subprocess.TimeoutExpired) as error:
        return "error", str(error)
    if process.returncode == pytest.ExitCode.OK:
        return "survived", mutation.selection
    # A fit in a fixture fails as an ERROR. Code that does not import gives another exit code.
    failures = [line for line in process.stdout.splitlines() if line.startswith(("FAILED ", "ERROR "))]
    if process.returncode != pytest.ExitCode.TESTS_FAILED or not failures:
        return "error", process.stdout + process.stderr
    return "caught", failures[0].partition("::")[2]


def main(prefixes):
    if unknown := [p for p in prefixes if not any(mutation.name.startswith(p) for mutation in MUTATIONS)]:
        sys.exit(f"No mutation's name starts with {', '.join(unknown)}.")
    chosen = [mutation for mutation in MUTATIONS if mutation.name.startswith(tuple(prefixes) or "")]
    began, caught = time.monotonic(), 0
    for mutation in chosen:
        verdict, detail = outcome(mutation)
        caught += verdict == "caught"
        print(f"{verdict:9}{mutation.name:29}{detail}", flush=True)
    print(f"{caught} of {len(chosen)} mutations caught in {time.monotonic() - began:.0f} s")
    return int(caught < len(chosen))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
