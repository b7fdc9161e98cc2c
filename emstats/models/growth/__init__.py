"""Growth mixtures: classes of trajectories, each a linear mixed model."""
