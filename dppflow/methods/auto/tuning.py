"""Every number that steers the default search."""

import numpy as np

FIRST_STEP = 2
CHECK_EFFORT = 2**38
LAST_STEP = 40  # λ is then about a millionth of the λ at which B = 0
MATERIAL = 2e-3
RIDGES = 2.0 ** np.arange(-8, 9)
LARGEST_RANK = 256
DENSE_CELLS = 2**25
REFIT_RANK = 12
REFIT_RESPONSES = 256
REFIT_PREDICTORS = 1000
REFIT_CELLS = 2**22
CLEAR = 2.0
REFIT_MARGIN = 1.0
FAR_MARGIN = 3.0
CLEAR_LEVEL = 0.002
LEVEL = 0.025
CLEAR_SPIKE = 1.05
PROJECTION = True
WAIVER = True
