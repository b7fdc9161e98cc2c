"""Type aliases used throughout the package."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
# Whatever broadcasts against an array.
Numbers: TypeAlias = Array | float
Seed: TypeAlias = int | np.random.Generator | None
# A table of any supported library, or an array.
TableLike: TypeAlias = pd.DataFrame | Mapping[str, Any] | ArrayLike
# A result per row: on the caller's index if the caller gave a table.
Labelled: TypeAlias = pd.Series | pd.DataFrame | Array
# A value for each parameter, in order or by name.
Params: TypeAlias = pd.Series | Mapping[str, float] | ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Figure
else:
    Axes = Figure = Any
# Where a plot is drawn: one axes, or one for each panel.
Panels: TypeAlias = Axes | Sequence[Axes] | None
