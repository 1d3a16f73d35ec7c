"""From a template and plain values to HTML."""

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from hits_spark.checks.finding import spelt
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.display import canvas, text
from hits_spark.display.disclosure import Counts
from hits_spark.display.overview import Overview
from hits_spark.version import __version__


def notebook_summary(overview: Overview) -> str:
    counts = Counts.hiding(
        [*overview.patients.values(), *overview.left_out.values()], SMALLEST_SHOWN
    )
    return render("summary.html", overview=overview, counts=counts, warnings=overview.findings)


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.globals.update(version=__version__)
    environment.filters.update(
        number=text.number,
        limits=text.limits,
        interval=text.interval,
        p=text.p_value,
        level=text.level,
        image=canvas.data_uri,
        code=_with_code,
        spelt=spelt,
    )
    return environment


def _with_code(sentence: str) -> Markup:
    """Messages mark a setting with backticks."""
    parts = sentence.split("`")
    if len(parts) % 2 == 0:
        return escape(sentence)
    return Markup().join(
        Markup("<code>{}</code>").format(part) if i % 2 else part for i, part in enumerate(parts)
    )
