"""Try every kind of plot on a fit."""

import matplotlib.figure

import emstats as em


def drawn_kinds(res, kinds):
    """The axes of each kind that draws. One that is refused must leave its axes empty."""
    drawn, ax = {}, None
    for kind in kinds:
        # Axes are slow to make, so empty ones serve again.
        ax = ax or matplotlib.figure.Figure().add_subplot()
        try:
            assert res.plot(kind, ax=ax) is ax.figure
        except em.DataError:
            assert not ax.has_data()
        else:
            drawn[kind], ax = ax, None
    return drawn
