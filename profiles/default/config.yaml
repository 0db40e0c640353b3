# Snakemake finds this profile by its place beside the Snakefile, and lays it over any other.
# All but source-cache, which it would keep in the home folder: a container or a node may have none to write to.
shared-fs-usage:
  - input-output
  - persistence
  - software-deployment
  - software-deployment-cache
  - sources
  - storage-local-copies
# A run holds a lock of its own. Snakemake's reads the folder's path as a pattern, and fails on a name such as run{1}.
nolock: true
# A job that a killed run has begun is begun again.
rerun-incomplete: true
