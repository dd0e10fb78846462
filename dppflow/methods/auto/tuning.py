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

FIRST_PENALTY = 0.5  # of λ_max, where fits are quick. From 0.25 the walk ends at the same errors.
# The least share of the gain, or of the error left, that is worth a pilot's step or a denser model.
# A tenth of it changed neither figure, and took longer.
MATERIAL = 0.02
# The same for the last walks, and for the last components. With 0.02, R² on spectra stalled at 0.91
# for 0.96.
FINE = 0.002
# Standard errors by which a sparse candidate may be behind. With none, the error was 1.4 to 1.7
# times as large on two of eight designs with shared noise, and no smaller on any.
MARGIN = 1.0
# Of every test. A model may be kept on either of two, so pure noise gives none 95% of the time.
LEVEL = 0.025

# How many times its last step a walk may be behind another, and go on. Where the steps shrink by a
# third or more each time, as they do after the first, all that are left add up to less.
CATCHING_UP = 2.0
PERMUTATIONS = 999  # for the verdict, whose p-value is reported
DENSE_PERMUTATIONS = 199  # for a test that only needs to tell whether p ≤ LEVEL
# The warning of what a low rank leaves out: Bonferroni's level for a pair, and how many times the
# variance that the model explains of its response it must explain. They decide nothing else.
PAIR_LEVEL, LEFT_OUT = 0.05, 2.0

# Bounds on the search

# Shares of λ_max, down to 10⁻⁶. The user is told when the last is reached.
PENALTIES = tuple(2 ** (-step / 2) for step in range(1, 41))
RIDGES = 2.0 ** np.arange(-24, 9)  # times X's mean eigenvalue; spectra need the smallest
# Of a short model, times a predictor's sum of squares. The best was 0.01 to 3 on nine real sets,
# and a factor of 3 from it cost up to 0.01 of R². The three smallest are for nearly exact data.
SHORT_RIDGES = tuple(3.0**power for power in (-15, -9, -6, -4, -3, -2, -1, 0, 1))
SLIGHT_RIDGE = 0.01  # shrinks a predictor by 1%
# Where nobody asked for a short model, they are scored up to this size and with fewer ridges.
SHORT_SIZE, FEW_RIDGES = 25, SHORT_RIDGES[3::2]
MOST = 2 / 3  # of the predictors; beside a refit that keeps fewer, they are not scored
EVERY_COUNT = 32  # of predictors or components, up to which a curve has a point at each

# Bounds on time and memory

LARGEST_RANK = 256  # the user is told when it is reached
DENSE_CELLS = 2**25  # in a dense B and V: 270 MB
CHECK_EFFORT = 2**38  # multiplications in the search for pairs that a refit leaves: seconds
QUICK_REFIT = 100  # predictors. Its time grows as their cube: 0.4 s for 70, and 20 s for 140.
# Responses. With so few, a map takes off no hidden factor, so its loci are just another sparse fit.
FEW_RESPONSES = 40
SHORT_PASSES, SHORT_CHECKS = 4, 6  # over a streamed X, and the steps of a path that each checks
REFIT_RANK = 12  # of the refit's start; it adds components as the data ask
REFIT_RESPONSES = 256  # the fewest that it sees, so that its prior learns how many have no effect
REFIT_PREDICTORS = 1000  # fetched for it from a streamed X, as many as its working set holds
REFIT_CELLS = 2**22  # and at most so many of their values: 34 MB
