"""Why a fit of regression components failed, and those remedies that apply to the model at hand."""

from emstats.families import Family
from emstats.models.glm.layout import Layout

# The links that give a possible mean for any predictor, by the scale of the family.
_SAFE_LINKS = {"log": ("log",), "logit": ("logit", "probit", "cloglog")}


def _fitted(layout: Layout) -> list[Family]:
    return [family for family in layout.families if family.has_predictor]


def on_collapse(layout: Layout) -> str:
    """For starts whose scale shrank to 0, or whose step was not finite."""
    fitted = _fitted(layout)
    family = fitted[0]
    if all(not other.extras or other.is_discrete for other in fitted):
        return on_invalid_start(layout)
    if len(fitted) > 1:
        pooled = "equal_scale=True, " * (len(layout.groups) == 1 and not layout.equal_scale)
        return (
            "A component collapses when it can fit its rows exactly, which ties in the response or too few "
            f"rows allow. Try fewer components, {pooled}or Interval() for a rounded response."
        )
    cause = "The likelihood has no maximum: it rises without limit as the spread shrinks to 0, since"
    if family.name == "student_t":
        return (
            f"{cause} many rows are tied or can be fitted exactly, and the tails take the rest. "
            "Use family='gaussian', or Interval() for a rounded response."
        )
    remedies = ["use fewer terms"] * (len(layout.names) > 1)
    remedies += ["use family='exponential', which has no spread to estimate"] * (family.support == "positive")
    return (
        f"{cause} the model can pass through every uncensored value and keep within the range of any "
        f"censored one. {', or '.join(['Add rows with other uncensored values', *remedies])}."
    )


def on_edge(layout: Layout) -> str | None:
    """For a link under which some coefficients give an impossible mean."""
    for family in _fitted(layout):
        safe = _SAFE_LINKS.get(family.scale)
        if safe and family.link.name not in safe:
            return (
                f"The {family.link.name} link can give means that the {family.name} family cannot have, and "
                f"the maximum may lie at their edge. Use link={safe[0]!r}"
            )
    return None


def on_invalid_start(layout: Layout) -> str:
    """For starts at which some row has no probability."""
    if edge := on_edge(layout):
        return f"{edge}, or start_params that give every row a possible mean."
    return (
        "Some row is too far from its mean there to have any probability. Check any start_params, and that "
        "any offset is on the scale of the link."
    )
