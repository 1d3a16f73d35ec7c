"""`hits check`: what a fit would make of the table, and everything that stands in its way."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hits_spark.api.fit_checks import few_carriers_in
from hits_spark.api.fitting import Review, Scan, review_table, scan_table
from hits_spark.cli import preflight
from hits_spark.cli.config import Config
from hits_spark.cli.workspace import open_workspace, read_code_names, read_patients
from hits_spark.core.aggregates.cohort import Totals
from hits_spark.display.text import printable
from hits_spark.engines import as_table
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.problems import Problems, bullets
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes
from hits_spark.tables.schema import Kind

_ROLES = ("treatment", "outcome", "observed", "exposure", "id", "cluster", "weight")
_FORMS = {Kind.NUMBER: "numbers", Kind.BOOLEAN: "numbers", Kind.VECTOR: "vectors"}
_FORMS |= {Kind.CODES: "vectors"} | dict.fromkeys((Kind.TEXT, Kind.CATEGORY, Kind.DATE), "labels")


def check(config: Config) -> None:
    estimator, problems, lines = preflight.checked_estimator(config), Problems(), []
    with open_workspace(config) as workspace:
        cohort = read_patients(workspace, config, estimator)
        with problems.noting():
            preflight.check_groups(config, cohort)
        with problems.noting():
            scan = scan_table(estimator, as_table(cohort), read_code_names(config), problems)
            review = review_table(estimator, scan, problems)
            problems.warnings.extend(few_carriers_in(review.revealing))
            lines = [_columns(review), "", *_rows(review), ""]
    notes = [each for each in problems.warnings if each.upkeep]
    warnings = [each for each in problems.warnings if not each.upkeep]
    for title, sentences in (("Errors", problems.errors), ("Warnings", warnings), ("Notes", notes)):
        lines += [f"{title}:", *bullets(sentences)] if sentences else []
    if not problems.errors:
        lines.append("Nothing stands in the way of a fit.")
    print(printable("\n".join(lines)))
    if problems.errors:
        raise HITSError(f"{len(problems.errors)} problem(s) would stop a fit.")


def _columns(review: Review) -> str:
    scan, schema = review.scan, review.scan.passes.table.schema
    missing = _missing_shares(scan.passes, scan.learner.rules)
    uses = dict(_uses(scan)) | {
        name: f"not used: {why}" for name, why in review.dropped.items() if name in schema.names
    }
    for role in _ROLES:
        name = getattr(scan.roles, role)
        uses[name] = f"{role}; {uses[name]}" if name in uses else role
    rows = [("column", "type", "missing", "role")]
    for name, kind in zip(schema.names, schema.kinds, strict=True):
        share = f"{missing[name]:.1%}" if name in missing else ""
        shown = name if name.isprintable() and name else repr(name)
        rows.append((shown, kind.value, share, uses.get(name, "not used")))
    name_width, kind_width = (max(len(row[at]) for row in rows) for at in (0, 1))
    return "\n".join(f"{n:{name_width}}  {k:{kind_width}}  {m:>7}  {use}" for n, k, m, use in rows)


def _uses(scan: Scan) -> Iterator[tuple[str, str]]:
    learner = scan.learner
    for names in learner.candidates.inputs().values():
        yield from dict.fromkeys(names, "not used: see the errors").items()
    for block in learner.blocks:
        if isinstance(block, Category):
            yield block.column, f"feature: {len(block.names):,} levels"
        elif block.layout != "columns":
            yield block.column, f"feature: {len(block.keys):,} entries"
        else:
            for name in map(str, block.keys):
                unit = learner.rules.units.get(name)
                yield (
                    name,
                    f"feature: {learner.rules.named(name, 'number')}"
                    + (f" in {unit}" if unit else ""),
                )


def _rows(review: Review) -> Iterator[str]:
    first_pass = review.scan.first_pass
    if "assigned" not in first_pass:
        yield f"The table has {first_pass['rows']:,} rows."
        return
    usable = first_pass["rows"] - sum(review.left_out.values())
    yield f"{usable:,} of {first_pass['rows']:,} rows can be fitted."
    yield from (f"  left out, {why}: {rows:,}" for why, rows in review.left_out.items())


def _missing_shares(passes: Passes, rules: EncodingOptions) -> dict[str, float]:
    schema = passes.table.schema
    repeated = pd.Index(schema.names).duplicated(keep=False)
    wanted: dict[str, list[str]] = {}
    for name, kind, ambiguous in zip(schema.names, schema.kinds, repeated, strict=True):
        if kind in _FORMS and not ambiguous:
            wanted.setdefault(_FORMS[kind], []).append(name)
    totals = passes.run("Counting what is missing", [wanted], partial(_count_missing, rules))
    rows = totals.pop(None)
    return {str(name): count / rows for name, count in totals.items()}


def _count_missing(rules: EncodingOptions, batch: Batch) -> Totals:
    """By column, and the rows under None. Runs on an executor."""
    selection = batch.selection
    totals: Totals = {None: len(batch)}
    for name, values in zip(selection.numbers, batch.numbers(selection.numbers).T, strict=True):
        totals[name] = int((np.isnan(values) | np.isin(values, rules.missing_numbers(name))).sum())
    for name in selection.labels:
        totals[name] = int(rules.missing(name, batch.labels(name)).sum())
    return totals | {name: int(batch.lists(name).null.sum()) for name in selection.vectors}
