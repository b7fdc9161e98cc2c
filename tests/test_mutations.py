"""The table of mutations, which is too slow to run here, must still fit the source."""

from tests.mutations import MUTATIONS, ROOT


def test_every_pattern_occurs_exactly_once():
    counts = {m.name: (ROOT / "emstats" / m.file).read_text("utf-8").count(m.old) for m in MUTATIONS}
    assert len(counts) == len(MUTATIONS)
    assert {name: count for name, count in counts.items() if count != 1} == {}
