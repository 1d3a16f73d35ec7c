# The study that the bundle's fit job runs. Put your own columns and labels here.
id: patient_id
treatment: therapy
treated: combination
control: methotrexate
outcome: crp
event_is: bad
