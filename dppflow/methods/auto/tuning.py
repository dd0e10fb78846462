"""The numbers that steer the default search, each with what it earns.

"The paper's designs" are its four with 30 samples, 25 draws each, where the error is 0.59 of the
best published. "The real sets" are the five small ones of ``benchmarks/accuracy.py``, where R² is
0.004 above the best peer's on average. Switching off a whole part of the search gave:

========================================  =========================================================
the trust in a refit that folds miss      1.19 on the paper's designs
the refit's Gibbs sampling                0.67 on the paper's designs
the average                               0.008 less on the real sets, and 0.020 less on the worst
the lasso of the largest rank             0.001 less on the real sets
the lasso on projected responses          no change; it is kept as the one that selects responses
the test of dense candidates              0.38 for 0.09 on planted loci under hidden factors
========================================  =========================================================
"""

import numpy as np

# Choices

FIRST_STEP = 2  # λ_max / 2, where fits are quick. From λ_max / 4 the walk ends at the same errors.
# The least share of the gain, or of the error left, that is worth a pilot's step or a denser model.
# A tenth of it changed neither figure, and took longer.
MATERIAL = 0.02
FINE = 0.002  # the same for the last walks. With 0.02, R² on spectra stalled at 0.91 for 0.96.
# Standard errors by which a sparse candidate may be behind. With none, the error was 1.4 to 1.7
# times as large on two of eight designs with shared noise, and no smaller on any.
MARGIN = 1.0
# Of every test. A model may be kept on either of two, so pure noise gives none 95% of the time.
LEVEL = 0.025

# Bounds on the search

LAST_STEP = 40  # λ_max / 10⁶. The user is told when it is reached.
RIDGES = 2.0 ** np.arange(-24, 9)  # times X's mean eigenvalue; spectra need the smallest

# Bounds on time and memory

LARGEST_RANK = 256  # the user is told when it is reached
DENSE_CELLS = 2**25  # in a dense B and V: 270 MB
CHECK_EFFORT = 2**38  # multiplications in the search for pairs that a refit leaves: seconds
REFIT_RANK = 12  # of the refit's start; it adds components as the data ask
REFIT_RESPONSES = 256  # the fewest that it sees, so that its prior learns how many have no effect
REFIT_PREDICTORS = 1000  # fetched for it from a streamed X, as many as its working set holds
REFIT_CELLS = 2**22  # and at most so many of their values: 34 MB
