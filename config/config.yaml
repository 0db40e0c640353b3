# sral-batch config, with every key at its default. Run it with: sral-batch run --config FILE
# Relative paths start at this file's folder. Where a list is shown, one value will do.

# --- Input and output ---
# Folders of any depth, single products, s3://BUCKET/PREFIX or eumetsat:COLLECTION. Read only.
archives: []
# The folder for the results.
out: results
# The folder for the extracts, which runs may share. By default extracts/ in the results.
extracts: null
# Also audit the extracts of products that have left the archives.
keep_removed: false
# A remote archive to compare yours with. Products that it lists and you lack are a finding.
catalogue: null

# --- Selection ---
# Satellites, as S3A. Empty: all.
satellite: []
# Baseline collections, as 005 or G62. Empty: all.
baseline: []
# O (operational) or R (reprocessed). Empty: all.
platform: []
# NR, ST or NT. Empty: all.
timeliness: []
# marine (EUMETSAT's centres) or land (ESA's). Empty: all.
line: []
# L1B, L1A, L1B-S or L2. Empty: all but L2.
level: []
# Cycles and ranges, as 80 or 80-90, ends included. Empty: all.
cycles: []
# Leave out products that end before this UTC date or time.
start: null
# Leave out products that begin after this UTC time. A date includes its whole day.
end: null
# ku, or [ku, c] to audit the C band too, whose constants are fitted and not published.
band: [ku]

# --- Audit ---
# The largest residual that still matches.
tolerance_db: 0.016
# The calibration that the offsets lead to.
target_calibration: bc006.2
# A file of further constants, which add to or overrule the shipped ones.
calibrations: null
# The most records that the outliers table lists per product and mode.
max_outliers: 100
# Also write every record to a partitioned Parquet data set.
records: false
# Check each netCDF file against the MD5 in its manifest.
verify_md5: false

# --- Migration ---
# Compare processings that cover the same track.
compare: true
# The processing to compare against, such as {baseline: 004, platform: O}. It may also name
# timeliness and line. By default the older collection, or else platform O.
reference: null
# The processing to compare with the reference. Name both or neither.
candidate: null
# Shorter gaps in coverage are ignored, unless a whole product is missing.
min_gap_s: 10.0
# A reprocessing passes only if this share of the reference's ocean records have twins.
min_covered: 0.99
# A reprocessing fails where a term of the budget, or the power, differs by more than this for 2 s.
max_delta_db: 0.1
# By how much a reprocessing is meant to raise the waveforms of a mode, as {sar: 1.2}.
expect_power_db: {}
# The calibration that every reprocessed product must be on, as bc006.2.
expect_calibration: null
# The smallest step that the changes table reports.
min_step_db: 0.03

# --- Nightly watch ---
# For archives that grow every day: report overdue products, and NR, ST and NT that differ.
watch: false
# Leave out products that were created after this UTC time, and judge what was overdue then.
as_of: null
# The hours after sensing at which data are due, by timeliness. Name only those to change.
due_hours: {NR: 3.0, ST: 48.0, NT: 720.0}
# Missing data are reported this many days after they were due.
grace_days: 3.0

# --- Radar cross section ---
# Compute the radar cross section of every L1A pass over these: salar-de-uyuni, or {name: Lake, lat:
# 1.5, lon: 33, radius_km: 20}.
sites: []
# Two-way attenuation added to the cross sections.
atmosphere_db: 0.0
# The constants for the cross sections.
rcs_calibration: bc006.2

# --- Report ---
# The formats of the files in figures/: svg, pdf, png.
figure_formats: [svg]

# --- Limits per product ---
# Refuse a file in a zip or tar that unpacks to more.
max_unpacked_gb: 16.0
# Refuse a product with more records a mode.
max_records: 2000000
# Give up on a product that takes longer to read.
max_seconds: 900.0

# --- Remote archives ---
# The most downloads at a time, over the whole run.
max_connections: 4
# How often a failed request to a remote archive is repeated.
max_retries: 5
# A remote archive that is silent for this long is asked again.
stall_seconds: 20.0
# Another endpoint for the EUMETSAT Data Store.
eumetsat_url: null
# Read S3 archives without keys.
s3_anonymous: false
# The URL of the S3 store. By default that in AWS_ENDPOINT_URL or AWS_S3_ENDPOINT.
s3_endpoint: null
# A PEM file of private certificate authorities, trusted for S3 and the Data Store.
ca_bundle: null

# --- Running ---
# Exit with status 3 if a product has failed a check, or could not be downloaded.
strict: false
# Exit with status 3 if there is a finding that is new, or open (which includes new).
fail_on: null
# A shell command that gets the new findings on its standard input, or the cause if the run breaks.
# Findings stay new until it has succeeded.
notify: null
# Try again to read the products that were unreadable last time.
retry_unreadable: false
# Read or download products again if their extracts are from an earlier release that kept less.
upgrade_extracts: false
# Where downloads go, and large zip and tar members are unpacked. By default the system's TMPDIR.
scratch: null
# The address of a dask.distributed scheduler to use.
dask_scheduler: null
# The account for --profile slurm.
slurm_account: null
# The partition for --profile slurm.
slurm_partition: null
