"""The definition of a cohort, and the columns of the table that it gives."""

COHORT_OPTIONS = {
    "arms": "the codes of each treatment, by its name. The first is compared with the second.",
    "outcome": "the codes of the event, or of the measurement",
    "washout": "days of observation required before the index",
    "lookback": "days before the index whose codes are counted; or several such windows",
    "requires": "codes of which a patient needs one before the index; or several, by name",
    "excludes": "codes of which a patient may have none before the index; or several, by name",
    "history": "days before the index in which those two are looked for (default: all)",
    "min_age": "in completed years at the index",
    "max_age": "in completed years at the index",
    "earlier_outcome": "keep patients who had the event at or before the index",
    "outcome_window": "the first and last day after the index on which the outcome is measured",
    "competing_death": "a death before the outcome is `event` 2, and not censoring",
    "stop_after": "end the time at risk once this many days have passed without the treatment",
    "stop_at_switch": "end the time at risk when another arm's treatment starts",
    "descendants": "an OMOP concept stands for its descendants too",
    "roll_up": "also count each code under its ancestors, up to this many levels",
    "measurements": "add the latest value of each measurement, where the source has values",
    "ignore": "codes that are not to be features",
    "negative_controls": "events that no arm should affect: a code for each, or lists by name",
}

COHORT_COLUMNS = {
    "subject_id": "As in the source",
    "arm": "The name of the treatment that was started",
    "index_time": "The time of the first exposure to any arm",
    "time": "Days from the index to the outcome, or to the end of the time at risk",
    "event": "1 for the outcome, 0 for none, and 2 for a competing death",
    "value": "With `outcome_window`, in place of those two: the window's last measurement",
    "age, sex": "Where the source has them. Age is in completed years.",
    "year": "Of the index",
    "care_days": "The number of days with a code in the longest lookback",
    "codes": "The count of each code in the longest lookback. A shorter one is as `codes_30`.",
    "latest, measured": "Each measurement's latest value in the longest lookback, and a 1 for it",
    "controls, follow_up": "With `negative_controls`: days to each, and to the end of the risk",
}
