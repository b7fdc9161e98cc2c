"""Sizes past which a request is refused before anything is allocated."""

MAX_LEVELS = 2_000
MAX_DESIGN_COLUMNS = 20_000
MAX_DESIGN_CELLS = 2**31
MAX_COMPONENTS = 200
# Louis' matrix is dense, and an unpenalised regression factorises it several times.
MAX_PARAMETERS = 5_000
