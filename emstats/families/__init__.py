"""Component families: log-densities with their derivatives, links, censoring and sampling.

Subclass `Family` and pass an instance as ``family=`` to add one.
"""

from emstats.families.base import Family
from emstats.families.outcome import Outcome, Terms

__all__ = ["Family", "Outcome", "Terms"]
