# Celecoxib against diclofenac, on the tables that examples/omop_cohort.py writes.
data: out/omop/cohort.parquet
codes: out/omop/codes.parquet
codes_code: concept_id
codes_value: records
code_names: out/omop/names.parquet
id: person_id
treatment: drug
treated: celecoxib
control: diclofenac
outcome: bleeding
family: binomial
event_is: bad
log1p: [codes]
min_prevalence: 0.01
output: out/omop/results
