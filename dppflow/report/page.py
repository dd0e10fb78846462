"""The shell of a self-contained HTML page, and figures to put in it.

A page's template extends ``page.html`` and fills its block ``content``. Everything that it
prints is escaped, so users' names stay text.
"""

import base64
import hashlib
import io
import warnings
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure
from PIL import Image

from dppflow._version import __version__
from dppflow.core.wording import counted
from dppflow.io.atomic import atomic_output

_PIXELS_PER_INCH = 96  # of CSS
_SHARPNESS = 1.5


def render(template: str, *, package: str = "dppflow.report", **context: Any) -> str:
    """Fill a template from the ``templates`` folder of a package. ``page.html`` needs ``title``."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("dppflow.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["counted"] = counted
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(template).render(version=__version__, **context)


def script(name: str) -> dict[str, Any]:
    """The variables with which ``page.html`` runs one of our scripts, and allows no other."""
    text = (resources.files("dppflow.report") / "templates" / name).read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return {"script": Markup(text), "script_hash": digest}


def embedded(figure: Figure, alt: str) -> Markup:
    """An ``img`` element that holds the figure. ``alt`` describes it to those who cannot see it."""
    raw, packed = io.BytesIO(), io.BytesIO()
    with warnings.catch_warnings():
        # A name that the font cannot draw is still legible in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        if layout := figure.get_layout_engine():  # or savefig would draw the figure twice
            figure.set_dpi(_PIXELS_PER_INCH * _SHARPNESS)
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(
            raw,
            format="png",
            dpi=_PIXELS_PER_INCH * _SHARPNESS,
            facecolor="white",
            pil_kwargs={"compress_level": 0},
        )
    with Image.open(raw) as image:
        palette = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        palette.save(packed, format="png")
    return Markup('<img alt="{}" width="{}" src="data:image/png;base64,{}">').format(
        alt,
        round(figure.get_figwidth() * _PIXELS_PER_INCH),
        base64.b64encode(packed.getvalue()).decode(),
    )


def literal(name: object, width: int = 24) -> str:
    """A user's name as a Matplotlib label: one short line, never read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[-(width - width // 2 - 1) :]}"
    return text.replace("$", r"\$")


def write_page(html: str, path: str | PathLike[str], *, overwrite: bool) -> None:
    """Write a page whole or not at all."""
    with atomic_output(path, overwrite=overwrite) as place:
        Path(place).write_bytes(html.encode("utf-8", "replace"))
