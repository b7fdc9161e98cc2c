"""Pictures of fits. Each function takes `ax` and returns the figure, and needs the extra "plot"."""

from emstats.graphics.criteria import plot_criteria
from emstats.graphics.curves import plot_components
from emstats.graphics.density import plot_density
from emstats.graphics.diagnostics import plot_convergence, plot_qq, plot_rootogram
from emstats.graphics.effects import plot_partial_effects, plot_random_effects
from emstats.graphics.ellipses import plot_ellipses
from emstats.graphics.margins import plot_margins
from emstats.graphics.path import plot_path
from emstats.graphics.profiles import plot_profiles
from emstats.graphics.survival import plot_survival
from emstats.graphics.trajectories import plot_trajectories

__all__ = [
    "plot_components",
    "plot_convergence",
    "plot_criteria",
    "plot_density",
    "plot_ellipses",
    "plot_margins",
    "plot_partial_effects",
    "plot_path",
    "plot_profiles",
    "plot_qq",
    "plot_random_effects",
    "plot_rootogram",
    "plot_survival",
    "plot_trajectories",
]
