#!/usr/bin/env bash
# Install the last commit from a wheel and from a git URL, and run the demo outside the checkout each time.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/venv"
pip="$scratch/venv/bin/pip --quiet"

git clone --quiet "$checkout" "$scratch/source"
$pip wheel --no-deps --wheel-dir "$scratch" "$scratch/source"
rm -rf "$scratch/source"

for source in "$scratch"/sral_batch-*.whl "git+file://$checkout"; do
    $pip install --constraint "$checkout/constraints.txt" "$source"
    (cd "$(mktemp -d -p "$scratch")" && "$scratch/venv/bin/sral-batch" demo && test -s demo/report.html)
    $pip uninstall --yes sral-batch
done
echo "The demo runs from a wheel and from a git URL."
