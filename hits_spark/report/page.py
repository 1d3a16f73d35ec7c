"""From findings to one self-contained page."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import compress
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

import hits_spark
from hits_spark.api.model import HITSModel
from hits_spark.api.subgroups import SubgroupAverages
from hits_spark.api.wording import outcome_phrase
from hits_spark.features.labels import SMALLEST_SHOWN
from hits_spark.files.atomic import write_text
from hits_spark.report import balance, canvas, misfit, overlap, plots, prose
from hits_spark.report.disclosure import few_events, rare_columns
from hits_spark.report.findings import examine, page_counts
from hits_spark.report.sensitivity import e_values

STATUSES = {
    "ok": "Estimated as planned",
    "relaxed": "Estimated with a looser correction of bias",
    "unsupported": "One arm has no information on something this patient has",
    "invalid": "Could not be scored",
}


def write_report(
    model: HITSModel,
    path: str | os.PathLike[str],
    *,
    cohort: Any = None,
    scores: Any = None,
    by: str | Sequence[str] | SubgroupAverages = (),
    target: str = "sample",
    alpha: float = 0.05,
    prefix: str = "ite",
    min_count: int = 5,
) -> list[str]:
    """Write the page, and return the warnings that it adds to those of the fit.

    `cohort` is the table that the model was fitted on, and `scores` a result of `transform`. On
    Spark, give scores that have been written: they would otherwise be computed again.
    """
    findings = examine(
        model,
        cohort=cohort,
        scores=scores,
        by=by,
        target=target,
        alpha=alpha,
        prefix=prefix,
        min_count=min_count,
    )
    found, counts = list(prose.check_warnings(findings)), findings.counts
    page = render(
        "report.html",
        **vars(findings),
        findings=findings,
        opening=list(prose.opening(model, counts, alpha, target)),
        warnings=[*found, *prose.model_warnings(model, counts)],
        e_values=e_values(model, alpha, target) if model.arms[1:] else None,
        imputed=Counter(model.summary.imputed).most_common(),
        dropped=_dropped(model, min_count),
        few_events=few_events(model, counts),
        statuses=STATUSES,
        plots=plots,
        thresholds={
            "balance": balance.IMBALANCED,
            "odds": overlap.ODDS_RATIO,
            "overlap": overlap.TOLERATED,
            "level": misfit.LEVEL,
            "misfit": misfit.MATERIAL,
        },
    )
    write_text(path, page)
    return found


def _dropped(model: HITSModel, least: int) -> list[tuple[str, str]]:
    """Without the entries that name a level or a code which few patients have."""
    rare = set(compress(model.encoding.names, rare_columns(model, least)))
    return [(name, why) for name, why in model.summary.dropped.items() if name not in rare]


def summary_html(model: HITSModel) -> str:
    """A fragment for a notebook, from the model alone."""
    counts = page_counts(model, SMALLEST_SHOWN)
    return render(
        "summary.html",
        model=model,
        counts=counts,
        opening=list(prose.opening(model, counts, 0.05, "sample")),
        warnings=list(prose.model_warnings(model, counts)),
    )


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.globals.update(prose=prose, outcome=outcome_phrase, version=hits_spark.__version__)
    environment.filters.update(
        number=prose.number,
        limits=prose.limits,
        interval=prose.interval,
        p=prose.p_value,
        level=prose.level,
        image=canvas.data_uri,
        code=_with_code,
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
