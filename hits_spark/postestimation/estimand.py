"""What a model estimates, in words."""

from hits_spark.features.roles import Roles
from hits_spark.features.rules import Rules


def outcome_phrase(roles: Roles, rules: Rules, family: str) -> str:
    binary = family == "binomial"
    if roles.horizon is not None:
        event = f"the risk of the event by {roles.outcome} = {roles.horizon:g}"
        time = (
            roles.outcome if roles.competing is None else f"the {roles.outcome} lost to the event"
        )
        return event if binary else f"the mean of {time} up to {roles.horizon:g}"
    if roles.event is not None:
        return f"the risk that {roles.outcome} is {' or '.join(roles.event)}"
    return f"the risk of {roles.outcome}" if binary else rules.named(roles.outcome)
