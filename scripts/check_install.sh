#!/usr/bin/env bash
# Checks that a wheel and a git URL of the last commit install, and run away from the checkout.
set -euo pipefail
repo="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$repo" source
"$repo/.venv/bin/python" -m build --outdir dist source >/dev/null
"$repo/.venv/bin/python" -m venv env
for package in "$work"/dist/*.whl "git+file://$repo"; do
  env/bin/pip install --quiet --disable-pip-version-check -c "$repo/requirements.lock" "$package"
  env/bin/rexjax cmnist --methods=erm --steps=20 --onset=20 --workdir="$(mktemp -d -p .)"
  if env/bin/python -c 'import experiments' 2>/dev/null; then
    echo "experiments was installed as a top-level package" >&2
    exit 1
  fi
  env/bin/pip uninstall --quiet --yes rexjax
done
echo "the wheel and the git URL both work"
