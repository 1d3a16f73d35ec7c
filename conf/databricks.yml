# A Databricks Asset Bundle with a fit job and a score job; see docs/how-to/deploy.md.
# Checked against Databricks' documentation and local equivalents only.
bundle:
  name: hits-spark

variables:
  cohort:
    description: The patients to fit, as table:catalog.schema.name
  patients:
    description: The patients to score, as table:catalog.schema.name
  scores:
    description: Where the scores go, as table:catalog.schema.name. Each run replaces it.
  output:
    description: A folder inside a volume for the fit's files, as /Volumes/catalog/schema/volume/hits
  model_name:
    description: The registered model, as catalog.schema.name
  alias:
    description: The alias of the version that scores
    default: champion
  tracking_uri:
    default: databricks
  registry_uri:
    default: databricks-uc
  experiment:
    default: /Users/${workspace.current_user.userName}/hits
  cluster:
    type: complex
    default:
      spark_version: 17.3.x-cpu-ml-scala2.13
      node_type_id: i3.xlarge # on AWS
      num_workers: 2
      data_security_mode: SINGLE_USER

artifacts:
  wheel:
    type: whl
    # Built into this folder, as a bundle cannot refer to files above its own.
    path: .
    build: python3 -m pip wheel --no-deps --wheel-dir dist ..

resources:
  jobs:
    fit:
      name: hits-fit
      tasks:
        - task_key: fit
          new_cluster: ${var.cluster}
          libraries:
            - whl: ./dist/*.whl
          python_wheel_task:
            package_name: hits_spark
            entry_point: task # not `hits`, whose exit status a wheel task would ignore
            parameters:
              - fit
              - ${workspace.file_path}/databricks-study.yaml
              - --data=${var.cohort}
              - --output=${var.output}
              - --overwrite
              - --tracking-uri=${var.tracking_uri}
              - --registry-uri=${var.registry_uri}
              - --experiment=${var.experiment}
              - --registered-model-name=${var.model_name}
    score:
      name: hits-score
      tasks:
        - task_key: score
          new_cluster: ${var.cluster}
          libraries:
            - whl: ./dist/*.whl
          python_wheel_task:
            package_name: hits_spark
            entry_point: task
            parameters:
              - score
              - --model=models:/${var.model_name}@${var.alias}
              - --data=${var.patients}
              - --output=${var.scores}
              - --overwrite
              - --tracking-uri=${var.tracking_uri}
              - --registry-uri=${var.registry_uri}
              - --experiment=${var.experiment}

targets:
  dev:
    default: true
    mode: development
