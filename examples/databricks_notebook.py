# Databricks notebook source
# MAGIC %md
# MAGIC # Who gains from combination therapy?
# MAGIC Fit a cohort, register the model, and score patients from Python and from SQL.
# MAGIC
# MAGIC This notebook was checked against Databricks' documentation and on local Spark only.
# MAGIC Build the wheel with `pip wheel --no-deps .`, upload it to a volume, and give its path here.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/libraries/hits_spark-0.1.0-py3-none-any.whl

# COMMAND ----------

# MAGIC %restart_python

# COMMAND ----------

import mlflow
import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

import hits_spark.mlflow
import hits_spark.sql
from hits_spark import HITS

spark = SparkSession.active()
model_name = "main.default.hits_example"  # catalog.schema.name, for Unity Catalog

# COMMAND ----------

# MAGIC %md
# MAGIC ## The cohort
# MAGIC These patients are simulated: the combination lowers CRP by 2 in the seropositive, and does
# MAGIC nothing for the others. For your own, use `spark.table("catalog.schema.cohort")`.

# COMMAND ----------

rng, n = np.random.default_rng(0), 2000
baseline, seropositive = rng.gamma(4, 3, n), rng.random(n) < 0.5
combination = rng.random(n) < np.where(baseline > 12, 0.65, 0.35)
simulated = {
    "patient_id": np.arange(n),
    "age": rng.normal(58, 12, n).round(),
    "baseline_crp": baseline,
    "seropositive": seropositive,
    "therapy": np.where(combination, "combination", "methotrexate"),
    "crp": 6 + 0.5 * baseline - 2 * (combination & seropositive) + rng.normal(0, 2, n),
}
cohort = spark.createDataFrame(pd.DataFrame(simulated))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit and register

# COMMAND ----------

model = HITS(
    treatment="therapy",
    treated="combination",
    control="methotrexate",
    outcome="crp",
    event_is="bad",
    id="patient_id",
).fit(cohort)

with mlflow.start_run():
    hits_spark.mlflow.log_fit(model)
    logged = hits_spark.mlflow.log_model(model, registered_model_name=model_name)
version = logged.registered_model_version
mlflow.MlflowClient().set_registered_model_alias(model_name, "champion", version)

averages = model.average_effect(cohort, by="seropositive")
print(averages)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Score
# MAGIC `transform` is lazy. Keep its result with `scores.write.saveAsTable(...)`.

# COMMAND ----------

champion = hits_spark.mlflow.load_model(f"models:/{model_name}@champion")
scores = champion.transform(cohort)
scores.groupBy("seropositive", "ite_recommendation").count().show()

# COMMAND ----------

hits_spark.sql.register(spark, "effect", champion)
cohort.createOrReplaceTempView("patients")

# COMMAND ----------

# MAGIC %sql
# MAGIC SELECT patient_id, ite, ite_lower, ite_upper, ite_recommendation
# MAGIC FROM (SELECT patient_id, inline(array(effect(struct(*)))) FROM patients)
# MAGIC ORDER BY ite
# MAGIC LIMIT 10
