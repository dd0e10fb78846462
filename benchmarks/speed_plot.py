"""The speed benchmark's results, and their picture."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Timing:
    """``seconds`` is None for a method that could not run, and the limit for one cut off."""

    method: str
    seconds: float | None = None
    error: float | None = None
    note: str = ""
    cut_off: bool = False

    @property
    def ours(self) -> bool:
        return self.method.startswith("dppflow")

    @property
    def time(self) -> str:
        if self.seconds is None:
            return "–"
        return f"over {self.seconds:g} s" if self.cut_off else f"{self.seconds:.3g} s"


def draw(results: dict[str, list[Timing]], path: Path) -> None:
    """A panel for each job, on one logarithmic axis of time."""
    panels = {title: [t for t in timings if t.seconds] for title, timings in results.items()}
    panels = {title: timings for title, timings in panels.items() if timings}
    if not panels:
        return
    heights = [len(timings) for timings in panels.values()]
    figure = Figure((7.5, 0.6 + 0.24 * sum(heights) + 0.4 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
    every = [t.seconds for timings in panels.values() for t in timings if t.seconds]
    for axes, (title, timings) in zip(grid[:, 0], panels.items(), strict=True):
        for place, timing in enumerate(timings):
            colour, marker = "#0b6e99" if timing.ours else "#777777", ">" if timing.cut_off else "o"
            axes.plot(timing.seconds, place, marker, color=colour)
            axes.annotate(
                timing.time,
                (timing.seconds, place),
                (8, 0),
                textcoords="offset points",
                va="center",
                fontsize=8,
                color=colour,
            )
        axes.set_yticks(range(len(timings)), [timing.method for timing in timings], fontsize=9)
        axes.set(
            xscale="log", xlim=(min(every) / 2, max(every) * 5), ylim=(len(timings) - 0.4, -0.6)
        )
        axes.set_title(title, loc="left", fontsize=10)
        axes.grid(axis="x", color="#e5e5e5")
        axes.tick_params(which="both", length=0)
        axes.spines[:].set_visible(False)
    grid[-1, 0].xaxis.set_major_formatter("{x:g}")
    grid[-1, 0].set_xlabel("seconds on one core (logarithmic)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
