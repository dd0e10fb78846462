"""Every number that steers the default search."""

import numpy as np

FIRST_STEP = 2
LAST_STEP = 40
MATERIAL = 2e-3
RIDGES = 2.0 ** np.arange(-8, 9)
LARGEST_RANK = 256
DENSE_CELLS = 2**25
CHECK_EFFORT = 2**38
REFIT_RANK = 12
REFIT_RESPONSES = 256
REFIT_PREDICTORS = 1000
REFIT_CELLS = 2**22
MARGIN = 2.0
LEVEL = 0.025
