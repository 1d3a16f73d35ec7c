# Gastrointestinal bleeding after celecoxib or diclofenac, from OMOP tables such as OHDSI's Eunomia.
#     hits run conf/eunomia.yaml --data OMOP_FOLDER
cohort:
  arms: {celecoxib: [1118084], diclofenac: [1124300]}
  outcome: [192671]
  washout: 365
  lookback: 36500
horizon: 365
event_is: bad
min_prevalence: 0.01
output: out/eunomia
