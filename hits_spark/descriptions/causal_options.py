"""The options and columns of doubly robust averages and of rules."""

ROBUST_OPTIONS = {
    "estimator": "outcome_model, or doubly_robust, which also holds if only the propensity's "
    "model is right",
    "propensity": "the known chance of the treated arm, or a column that holds it (default: "
    "fitted)",
    "trim": "for doubly_robust: leave out the patients whose chance of either arm is below this",
}
AVERAGE_OPTIONS = ROBUST_OPTIONS | {
    "patients": "a frame to average over (default: the fitted cohort). For doubly_robust it is "
    "needed, with the treatment and the outcome",
    "over": "all, treated or control; or for doubly_robust, overlap: each patient counts by how "
    "likely both arms were",
    "quantiles": "cut each numeric `by` into so many groups, or with 0 into none (default: 4, for "
    "a measurement of more than 20 values)",
}
RULE_OPTIONS = {
    "depth": "the most questions that the rule asks of a patient: 1, 2 or 3",
    "features": "the model's features that the rule may ask about (default: all)",
    "cost": "what an arm other than the control must gain to be worth giving, in the outcome's "
    "units; or a cost for each arm, by label",
    "held_out": "the share of patients who are kept from the search, to value the rule on",
    "min_leaf": "the fewest patients that the rule may single out",
}
ROBUST_SCORES = {
    "dr": "the score of the effect: its mean over any group of patients is their average effect. "
    "Null for a row that is not in the study",
    "dr_treated, dr_control": "the score of the outcome under each arm",
    "dr_expected_treated, dr_expected_control": "the cross-fitted outcome model's predictions",
    "dr_propensity_treated, dr_propensity_control": "the chance of each arm, as clipped",
    "dr_outcome_weight": "0 if the outcome is missing or censored, or else one over the chance "
    "that it is not",
}
MEASURES = {
    "estimate, lower, upper": "in rows named `treated` and `control` (the average outcome, or "
    "risk, if everyone had that arm), `difference`, `ratio` and, for a risk, `number needed to "
    "treat` for one to benefit. Below zero, that is for one to be harmed; if its limits differ "
    "in sign, the interval runs through infinity",
}
