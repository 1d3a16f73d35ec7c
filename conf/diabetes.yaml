# Does measuring HbA1c in hospital change 30-day readmission?
# The data are "Diabetes 130-US hospitals" (Strack et al., 2014), from the UCI repository.
data: diabetic_data.csv
id: encounter_id
cluster: patient_nbr
treatment: A1Cresult
treated: [">7", ">8", Norm]
control: None
outcome: readmitted
event: "<30"
family: binomial
event_is: bad
features: [race, gender, age, weight, admission_type_id, admission_source_id, payer_code,
           medical_specialty, number_outpatient, number_emergency, number_inpatient,
           diag_1, diag_2, diag_3]
categorical: [admission_type_id, admission_source_id, diag_1, diag_2, diag_3]
log1p: [number_outpatient, number_emergency, number_inpatient]
pooled: true
rule: true
treatment_name: measuring HbA1c
arm_names: {None: no HbA1c test, ">7": an HbA1c test}
outcome_name: readmission within 30 days
output: out/diabetes
