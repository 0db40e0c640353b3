#!/usr/bin/env bash
# Install the last commit from a wheel, from a git URL, and with the lowest versions that pyproject.toml allows.
# Run the demo outside the checkout each time.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/venv"
pip="$scratch/venv/bin/pip --quiet"

demo() {
    (cd "$(mktemp -d -p "$scratch")" && "$1/bin/sral-batch" demo && test -s demo/report.html)
}

git clone --quiet "$checkout" "$scratch/source"
$pip wheel --no-deps --wheel-dir "$scratch" "$scratch/source"
mv "$scratch/source/pyproject.toml" "$scratch"
rm -rf "$scratch/source"

for source in "$scratch"/sral_batch-*.whl "git+file://$checkout"; do
    $pip install --constraint "$checkout/constraints.txt" "$source"
    demo "$scratch/venv"
    $pip uninstall --yes sral-batch
done

# pip cannot ask for the lowest versions. To uv only what it is given counts as direct, hence pyproject.toml.
$pip install uv
"${PYTHON:-python3}" -m venv --without-pip "$scratch/lowest"
"$scratch/venv/bin/uv" pip install --quiet --no-cache --python "$scratch/lowest/bin/python" --resolution lowest-direct \
    --requirements "$scratch/pyproject.toml" --extra remote "$scratch"/sral_batch-*.whl
demo "$scratch/lowest"
echo "The demo runs from a wheel, from a git URL, and at the lowest versions."
