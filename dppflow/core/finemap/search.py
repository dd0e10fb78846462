"""The search among a pool of variants. A move is taken when the objective rises."""

from collections.abc import Iterator, Sequence

import numpy as np

from dppflow.core.finemap.fit import Fit, Move
from dppflow.core.finemap.moves import IMPROVEMENTS, born, promising
from dppflow.core.finemap.objective import (
    Component,
    Model,
    Scores,
)
from dppflow.core.finemap.tuning import (
    FALSE_STARTS,
    TAGS,
)
from dppflow.core.finemap.updates import (
    Draft,
    fit_specific,
)


def start(scores: Scores, components: Sequence[Component]) -> Fit:
    """Fit known components to new scores. Their patterns need only have means."""
    left = scores.less(Model(components))
    specific = fit_specific(left)
    fit = Fit(Model(components, specific), left.less(Model((), specific)))
    for each in components:
        fit = fit.after(Move([each], [Draft(each.variants, each.pattern.mean, True)]), -np.inf)
    return fit


def climb(fit: Fit, most: float = np.inf) -> Iterator[Fit]:
    """Each fit on the way up, until no move is left. No component is born beyond the ``most``."""
    tried, barren = list[Component](), np.zeros(len(fit.left.places), dtype=bool)

    def improved(component: Component) -> Iterator[Fit]:
        nonlocal fit
        if not any(component is each for each in tried):
            tried.append(component)
            for propose in IMPROVEMENTS:
                for move in propose(fit, component) if fit.holds(component) else ():
                    if fit is not (fit := fit.after(move)):
                        yield fit
                        return

    while True:
        before, failures = fit, 0
        for component in list(fit.model.components):
            yield from improved(component)
        for variant in promising(fit):
            if barren[variant] or len(fit.model.components) >= most:
                continue
            barren |= fit.left.ld.r2([variant])[0] >= TAGS
            failures += 1
            for move in born(fit, variant):
                if fit is not (fit := fit.after(move)):
                    yield fit
                    failures, known = 0, None
                    # It is completed at once, or what it leaves would start patterns of its own.
                    while fit is not known and (known := fit).model.components:
                        yield from improved(fit.model.components[-1])
                    break
            if failures == FALSE_STARTS:
                break
        if fit is before:
            return
