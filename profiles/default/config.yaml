# Snakemake finds this profile by its place beside the Snakefile, and lays it over any other.
# All but source-cache, which it would keep in the home folder: a container or a node may have none to write to.
shared-fs-usage:
  - input-output
  - persistence
  - software-deployment
  - software-deployment-cache
  - sources
  - storage-local-copies
