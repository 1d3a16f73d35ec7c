channels:
- conda-forge
dependencies:
- python=3.11.7
- pip
- pip:
  - mlflow==3.18.2
  - numba==0.68.1
  - numpy==2.4.6
  - pandas==3.1.2
  - pyarrow==26.0.1
  - scikit-learn==1.9.1
  - scipy==1.17.1
  - threadpoolctl==3.8.0
name: hits
