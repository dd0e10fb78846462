"""The constants of the noise that responses have in common, with what they earn."""

import numpy as np

# Each response takes the bound of ψ, in standard deviations, that estimates its effects best. The
# first suits t₅ noise, and the last loses under 0.2% of the information in normal noise.
BOUNDS = np.array([1.5, 3.0, 6.0])
OUTLYING = 4.0  # standard deviations, which normal noise passes once in 16,000 times
SAMPLES_PER_TERM = 4  # at least, for hidden factors and for one response's loci
RESPONSES_PER_FACTOR = 20  # so that a response makes, on average, 5% at most of its own factors
# Over the fitted edge of the noise's spectrum. Images smoothed by σ = 1.5 voxels reach 1.15 times
# that edge with no factor in them, and the weakest planted factors three times.
EDGE = 1.2
FEWEST_CARRIERS = 5  # what fewer samples share cannot be told from their being outliers
# The factors and loci leave each response this share of its variance at least, as in R's factanal.
# A duplicated response, or one that a marker fixes, would otherwise have no noise.
UNIQUENESS = 0.005
# An axis of ancestry is a covariate if the responses vary this much more along it than the kinship
# allows. A minority that differs in a tenth of the genes gives 1.5, and loci in an outbred stock
# 0.1, where all 13 axes would take a quarter of each locus's z.
STRATIFIED = 0.5
