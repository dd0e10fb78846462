"""Small smooth images, and their clusters without the rest of a map."""

import numpy as np
from scipy.ndimage import gaussian_filter

from dppflow.io.problem import read_problem
from dppflow.io.space import Space
from dppflow.io.table import Table
from dppflow.methods.clusters.fit import find_clusters
from dppflow.routes.pairs.opening import open_study
from dppflow.runners.serial import Runner


def smooth(rng, n, width, side=16):
    noise = gaussian_filter(rng.normal(size=(n, side, side)), (0, width, width), mode="wrap")
    return noise / noise.std()


def as_images(values):
    space = Space((*values.shape[1:], 1)[:3], np.eye(4), np.arange(values[0].size))
    return Table(values.reshape(len(values), -1), "Y", space=space)


def clusters_in(X, Y, leads=(), seed=0, **sides):
    Y = as_images(Y) if isinstance(Y, np.ndarray) else Y
    study = open_study(Runner(), read_problem(X, Y, **sides))
    return find_clusters(study, np.array(leads, dtype=int), seed)
