"""The constants of the map, with what they earn. Evidence and prices are in nats.

Those of its noise are in ``core.mixed.tuning``.
"""

from typing import NamedTuple

import numpy as np

# Definitions

COVERAGE = 0.95  # of a credible set
TAGS = 0.5  # the r² with the cause from which a lead has found it
LINKED = 0.1  # the r² from which two variants are weighed together
SAME = 0.95  # the r² from which two variants cannot be two causes
WORST = 0.5  # however sure the others are, no pair is listed that is more likely false than true
# The most by which a listed locus's own chance of being false may exceed the rate. Where the true
# loci are all strong, the prior expects weak ones that are not there. Without these, five traits
# had 8% of false pairs at 5%, and three hotspots 7%; they cost a point of power.
SPECIFIC_DOUBT = 6.0
SHARED_DOUBT = 2.0
DECISIVE = 0.1  # the scan's own q, up to which its peak is listed or explained
# The share of the shared pairs, and the most of them, that count towards that q and not towards
# their own. Counting all twice, a hotspot of 20 genes gave 9% of false pairs. Lending none, a panel
# of 36 traits lost a known gene that the scan has.
LENT = 0.25, 10
SURE = 36.0  # z², which is significant in any genome
SUREST = 1e-12  # the least q; below it there is only rounding
# An effect less likely than this is set to zero, which costs at most a ninth of its own share of
# the error, and makes the coefficients sparse.
NEGLIGIBLE = 0.1
CIS = 1_000_000  # base pairs

# The prior

# The standard deviations of effects, in standard errors. A narrower slab could not be told from a
# slightly misjudged noise level.
SLABS = np.array([3.0, 6.0, 12.0, 24.0, 96.0])
DISTANCES = np.array([3_000, 10_000, 30_000, 100_000, 300_000, CIS, 3_000_000, 10_000_000])
OCCAM = 2.0  # the price of one fitted number, log(slab) for a typical slab
DRIVING = 0.3  # the prior chance that a pattern passes through some hidden factor
# A pattern that is taken to drive a factor in error lends its locus thousands of responses, so its
# responses are tested with the factors left in only from this probability.
DRIVEN = 0.99
DEPARTURES = 0.03  # the prior share of a component's responses that a locus treats otherwise

# Effort. Under the objective these move power and time, not the error rate.


class Effort(NamedTuple):
    rounds: int
    pool: int  # variants in a round's search, beside the loci themselves
    components: float


FULL = Effort(15, 4096, np.inf)
# For the loci that predict, in each fold of DPPCV. On a yeast cross, the full effort adds 0.001
# to R² in three times as long, and 8 components lose 0.004.
QUICK = Effort(2, 512, 14)
NEIGHBOURS = 100  # variants among which all pairs are weighed
HIT = 3.0  # the |z| from which a pair counts towards a proposal: 0.3% pass by chance
FALSE_STARTS = 4  # proposals in a row that fail before a sweep ends
GAIN = 0.5  # the least rise of the objective for which a move is taken

# Sizes

SKETCH = 2048  # rows into which more samples are added; a correlation is then known to 0.02
PANEL_CELLS = 2**23  # of the responses, or of the pool's scores, that are held at once: 32 MB
SEARCHED = 2**14  # the strongest responses, whose sketches are held: 512 rows of them are 32 MB
SEEDS = 32  # regions that are proposed as new shared loci in a round
# χ² below a locus's best, beyond which a variant has odds under 10⁻⁴ and joins no credible set.
MARGIN = 20.0
