"""From the document of each format to that of the next. A step knows nothing of today's classes."""

from collections.abc import Callable
from typing import Any

_POSITIONAL = {
    "namespace": ("values", "aliases", "foreign"),
    "patsy_transform": ("name", "state"),
    "link": ("name",),
    "family": ("name", "link"),
    "callers_object": ("name", "state"),
}
_PATSY_STATE = {"current_n": "count", "current_mean": "mean", "current_M2": "squares", "_all_knots": "knots"}
# Format 1 keyed a likelihood by the messages that begin so.
_LIKELIHOOD_KEYS = {
    "they were fitted": "responses",
    "one likelihood": "probability_of",
    "one is a REML": "reml",
    "they are REML": "fixed_effects",
    "one is an EMModel": "custom",
}
# What is now worked out from other parts.
_DROPPED = {"rows": ["grouping"], "additive_fit": ["warnings"], "gam_results": ["deviance", "scale"]}


def _with_keys(node: list[Any], rename: Callable[[str], str]) -> list[Any]:
    return [rename(part) if place % 2 else part for place, part in enumerate(node)]


def _from_format_1(node: Any) -> Any:
    """A record was [tag, ["dict", name, part, ...]], or for a few tags [tag, parts...]."""
    if not isinstance(node, list):
        return node
    tag, *items = node[0], *map(_from_format_1, node[1:])
    if tag in _POSITIONAL:
        parts = dict(zip(_POSITIONAL[tag], items, strict=True))
    elif tag not in ("list", "tuple", "set") and len(items) == 1 and isinstance(items[0], list):
        parts = dict(zip(items[0][1::2], items[0][2::2], strict=True))
    else:
        return [tag, *items]
    for name in _DROPPED.get(tag, []):
        del parts[name]
    if tag.endswith("_results"):
        del parts["cov_type"]
        parts["likelihood_key"] = _with_keys(
            parts.pop("likelihood_of"),
            lambda text: next(key for start, key in _LIKELIHOOD_KEYS.items() if text.startswith(start)),
        )
    match tag:
        case "family":
            parts["state"] = ["dict", "link", {"@record": "link", "name": parts.pop("link")}]
        case "patsy_transform":
            state = _with_keys(parts["state"], lambda name: _PATSY_STATE.get(name, name.lstrip("_")))
            # The cubic splines began with two constants.
            parts["state"] = ["dict", *state[5:]] if parts["name"] in ("cr", "cc") else state
        case "survey":
            tag = "extent"
        case "gaussian_mixture" | "multivariate_normal":
            parts["extent"] = parts.pop("survey")
        case "gam_results":
            parts["family"] = parts["model"]["family"]
        case "custom_results":
            lacking = 2 * parts.pop("is_numerical") + parts.pop("differences_e_step")
            parts["derivatives"] = ["list", *["complete_score", "score_variance"][: 2 - lacking]]
    return {"@record": tag, **parts}


# By the version that each step reads.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_format_1}
FORMAT_VERSION = max(MIGRATIONS) + 1
