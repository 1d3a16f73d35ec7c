# Does quitting smoking change weight? NHEFS, as in Hernán and Robins, Causal Inference: What If.
data: example:nhefs
id: seqn
treatment: qsmk
treated: 1
control: 0
outcome: wt82_71
event_is: bad  # of weight gain alone: this is no advice about smoking
# Only what was known before treatment.
features: [sex, race, age, education, smokeintensity, smokeyrs, exercise, active, wt71]
categorical: [education, exercise, active]
by: [sex]
pooled: true
rule: true
treatment_name: quitting smoking
arm_names: {1: smoking cessation, 0: continued smoking}
outcome_name: weight gain
outcome_unit: kg
output: out/nhefs
registered_model_name: nhefs
