"""The columns that the model's methods return."""

EFFECTS = {
    "ite": "the expected outcome under `treated` minus that under `control`, whatever "
    "`higher_is_better` says; for a binary outcome, a difference in risk",
    "ite_se, ite_lower, ite_upper": "its standard error, and its two-sided interval",
    "ite_p_value": "one-sided: small when `treated` is better by more than `margin`",
    "ite_recommendation": "the arm that a one-sided test at `alpha` finds better by more than "
    "`margin`, or `inconclusive`",
    "ite_plugin": "the Lasso's estimate before correction: steadier, but biased",
    "ite_status": "`ok`, `relaxed`, `unsupported` or `invalid`",
    "ite_best_arm, ite_possible_arms": "with three arms or more: the best estimate, and the arms "
    "that cannot be ruled out, joined by a bar",
    "ite_pooled": "with `pooled`: the effect, drawn toward the average as far as the data warrant",
    "ite_pooled_se, ite_pooled_lower, ite_pooled_upper": "with `pooled`: its standard error, and "
    "an interval that holds on average over patients",
    "ite_chance_better": "with `pooled`: the chance that `treated` is better by more than `margin`",
    "ite_choice": "with `pooled`: the arm with the best expected outcome. Of two arms, `treated` "
    "must lead by more than `margin`. `inconclusive` only for an `unsupported` patient",
    "ite_treated, ite_control": "with `details`: each arm's expected outcome, each with `_se`, "
    "`_lower`, `_upper` and `_lam`",
    "ite_detectable": "with `details`: the benefit that the test would find 80% of the time",
    "ite_odds_ratio": "with `details`, for a binary outcome; with `_lower` and `_upper`",
    "ite_power": "with `power_at`: the chance of finding a true benefit of that size. For a "
    "binary outcome it holds the standard error fixed",
    "ite_sparse": "with `sparsity`: the estimate that assumes it, with `_lower`, `_upper` and "
    "`_p_value`",
    "ite_reason, ite_reason_column": "with `details`: why a row is `unsupported` or `invalid`, "
    "and the column to blame, if there is one",
}
OUTCOMES = {
    "expected": "the expected outcome; for a binary one, the risk",
    "expected_se, expected_lower, expected_upper": "its standard error and interval",
    "expected_status": EFFECTS["ite_status"],
}
ESTIMATES = {
    "estimate, se, lower, upper": "the estimate, its standard error and its interval",
    "p_value": "two-sided against zero, but one-sided for a variance",
    "status": "`ok`, `relaxed` or `unsupported`",
}
AVERAGES = ESTIMATES | {"patients": "how many the average is over", "target": "as it was given"}
CONTRASTS = {
    "arm": "an arm's label, or `difference` for treated minus control",
    "lasso": "the Lasso's estimate before correction",
} | ESTIMATES
COEFFICIENTS = {
    "feature": "the encoded column",
    "p_adjusted": "Holm's, over the features of one arm",
} | CONTRASTS
GROUP_TESTS = {"functional": "`effect`, `treated`, `control` or `inner_product`"} | ESTIMATES
IMPORTANCE = {
    "feature": "a column, or an entry of a vector or a map; the most important first",
    "importance": "its share of the features' summed variances of the pooled effect",
    "spread": "the standard deviation that it alone gives the effect (in log odds, if binary)",
    "slope": "the effect's change for one unit of it; NaN for a category or a curve",
    "chance_modifies": "the chance that it modifies the effect by more than the background",
}
PROJECTIONS = {
    "feature": "`(intercept)`, or an encoded column; a level is measured from the commonest",
    "scale": "`difference`, as `ite` is, or `log odds ratio`",
} | ESTIMATES
CONTRIBUTIONS = {
    "feature": "a feature, or in brackets the average patient, the other features or a correction",
    "contribution": "its part of the effect",
}
