"""What a model estimates, in words."""

from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.roles import Roles


def outcome_phrase(
    roles: Roles, rules: EncodingOptions, family: str, name: str | None = None
) -> str:
    """`name` is what the user calls the outcome, or the event."""
    binary = family == "binomial"
    if roles.horizon is not None:
        event = f"the risk of {name or 'the event'} by {roles.outcome} = {roles.horizon:g}"
        time = (
            roles.outcome if roles.competing is None else f"the {roles.outcome} lost to the event"
        )
        return event if binary else f"the mean of {name or time} up to {roles.horizon:g}"
    if name is not None:
        return f"the risk of {name}" if binary or roles.event is not None else name
    if roles.event is not None:
        return f"the risk that {roles.outcome} is {' or '.join(roles.event)}"
    return f"the risk of {roles.outcome}" if binary else rules.named(roles.outcome)
