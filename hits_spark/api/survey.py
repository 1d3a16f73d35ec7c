"""The first look at a table: its names, rows and columns, with every problem that they show."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from hits_spark.api.row_checks import row_errors
from hits_spark.api.row_warnings import row_warnings
from hits_spark.api.specification import Specification
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.features.filter_checks import check_filter
from hits_spark.features.first_pass import FirstPass
from hits_spark.features.learn import Learner, require_width
from hits_spark.features.problems import Problems
from hits_spark.features.profile import Candidates
from hits_spark.features.roles import Roles
from hits_spark.features.rules import Rules
from hits_spark.features.shapes import usual_unit
from hits_spark.tables.labels import is_currency, label_of
from hits_spark.tables.passes import Passes
from hits_spark.tables.schema import Schema, Table


@dataclass(frozen=True)
class Survey:
    passes: Passes
    roles: Roles
    first_pass: Totals
    learner: Learner
    encoding: Encoding | None  # if there is one, and the rows are fit to be summed under it


def survey_table(
    estimator: Specification,
    table: Table,
    code_names: Mapping[Any, str],
    problems: Problems,
    *,
    try_moments: bool = True,
) -> Survey:
    """Notes each problem and goes on. It raises only when nothing more can be learned."""
    schema = table.schema
    roles = estimator.part(Roles).matched_to(schema, problems)
    roles_found = _can_be_read(roles, schema, problems)
    rules = estimator.part(Rules).spelt_as(schema, roles.columns, problems)
    candidates = Candidates.of(schema, roles, rules, problems)
    if not rules.min_prevalence:
        require_width(len(candidates.numbers), rules)

    passes = Passes(table, anchors=roles.inputs() if roles_found else None)
    at_once = try_moments and estimator.penalty != "cv" and roles.observed is None
    step, first_pass = _read(passes, FirstPass(roles, rules, candidates, at_once, roles_found))
    rows_sound = roles_found and _check_rows(step, first_pass, passes, estimator.family, problems)
    problems.warnings.extend(_bare_numbers(first_pass, step.rules))
    profile = first_pass
    if "profiled" not in first_pass:
        step, profile = _read(passes, replace(step, by_roles=False))

    names = {label_of(code): str(name) for code, name in code_names.items()}
    learner, encoding = Learner(candidates, step.rules, profile, names, problems), None
    with problems.noting():
        encoding = learner.encoding()
    usable = rows_sound and encoding is not None and encoding.names
    return Survey(passes, roles, first_pass, learner, encoding if usable else None)


def _can_be_read(roles: Roles, schema: Schema, problems: Problems) -> bool:
    wanted = [(form, name) for form, names in roles.inputs().items() for name in names]
    readable = 0
    for form, name in wanted:
        with problems.noting():
            schema.select(**{form: [name]})
            readable += 1
    return readable == len(wanted)


def _read(passes: Passes, step: FirstPass) -> tuple[FirstPass, Totals]:
    """A table whose cells have units is read again once they are known."""
    totals = passes.run("Reading the table", step.inputs(), step)
    if not totals:
        raise HITSError("The table has no rows.")
    usual = {name: usual_unit(units) for name, units in sorted(section(totals, "units").items())}
    units = {name: unit for name, unit in usual.items() if unit} | {**step.rules.units}
    if units == step.rules.units:
        return step, totals
    return _read(passes, replace(step, rules=replace(step.rules, units=units)))


def _check_rows(
    step: FirstPass, first_pass: Totals, passes: Passes, family: str, problems: Problems
) -> bool:
    """Returns whether the rows can be fitted."""
    roles, before = step.roles, len(problems.errors)
    check_filter(roles.conditions, first_pass, passes.table.schema, problems)
    emptied = len(problems.errors) > before and not first_pass["eligible"]
    errors = row_errors(first_pass, roles, family, count_patients=not emptied)
    problems.errors.extend(errors)
    if errors or emptied:
        return False
    problems.warnings.extend(row_warnings(first_pass, roles))
    return True


def _bare_numbers(first_pass: Totals, rules: Rules) -> Iterator[str]:
    """45% beside 0.45 is the usual mishap."""
    for name, units in sorted(section(first_pass, "units").items()):
        unit, counts = rules.units.get(name), units.counts or {}
        if unit and not is_currency(unit) and counts.get("") and counts.get(unit):
            yield (
                f"{counts['']:,} values of {name!r} have no unit, and are taken to be in {unit!r} "
                "like the others. Check that they are on the same scale."
            )
