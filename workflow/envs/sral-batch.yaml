# The environment to run Snakemake in: conda env create --file workflow/envs/sral-batch.yaml
# The rules have none of their own, since a job must run the very code and libraries that planned it.
name: sral-batch
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python =3.11
  - pip
  - pip:
      # This checkout, with Snakemake and the libraries at their tested versions. The paths start at this file's folder.
      - --constraint ../../constraints.txt
      - ../..[remote]
