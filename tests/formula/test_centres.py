"""Medians over pieces of the rows are exact, in few passes, and fetch few values."""

import numpy as np
import pytest

from emstats.formula import centres

RNG = np.random.default_rng(0)
COLUMNS = {
    "sorted": np.sort(RNG.normal(size=6000)),
    "ties": RNG.integers(0, 5, 6000) * 1.0,
    "halves": np.repeat([0.0, 1.0], 3000),
    "lump": np.where(RNG.random(6000) < 0.3, 0.123, RNG.normal(size=6000)),
    "wide": np.exp(10 * RNG.normal(size=6000)),
    "gaps": np.where(np.arange(6000) < 2500, np.nan, RNG.normal(size=6000)),
}


@pytest.mark.parametrize("repeats", [np.ones(6000, dtype=int), RNG.integers(0, 3, 6000)])
@pytest.mark.parametrize("n_examples", [2, 6000])
def test_centres_are_those_of_repeated_values(repeats, n_examples, monkeypatch):
    monkeypatch.setattr(centres, "_FETCHED", 50)
    answers = []

    def read(part):
        return {name: values[part] for name, values in COLUMNS.items()}, repeats[part] / 3

    def gather(function, *args):
        answers.append([function(part, *args) for part in np.split(np.arange(6000), [1, 2000, 4100])])
        return answers[-1]

    examples = {name: values[-n_examples:] for name, values in COLUMNS.items()}
    found = centres.centres("median", gather, read, examples)
    assert found == {name: np.nanmedian(values.repeat(repeats)) for name, values in COLUMNS.items()}
    assert len(answers) <= (2 if n_examples > 2 else 8)
    assert max(bins[0].shape[1] for parts in answers for part in parts for bins in part.values()) < 300
    means = {name: np.nanmean(values.repeat(repeats)) for name, values in COLUMNS.items()}
    assert centres.centres("mean", gather, read, examples) == pytest.approx(means)
