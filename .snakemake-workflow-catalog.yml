# How Snakemake's workflow catalogue presents this workflow.
usage:
  mandatory-flags:
    desc: >-
      None. Install sral-batch in the environment that runs Snakemake, as workflow/envs/sral-batch.yaml does, and name
      your archives in config/config.yaml.
  software-stack-deployment:
    conda: true
    apptainer: false
    apptainer+conda: false
  report: true
