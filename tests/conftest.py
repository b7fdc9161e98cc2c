from hypothesis import HealthCheck, Phase, settings

# Seeded and quick. An example is a seed for a data set, so shrinking it would tell nothing.
settings.register_profile(
    "emstats",
    max_examples=2,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("emstats")
