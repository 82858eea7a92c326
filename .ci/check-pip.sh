#!/usr/bin/env bash
# Installs bids-fil into a new environment outside the checkout, and labels a head with no network.
#   check-pip.sh wheel    from a wheel of the working tree
#   check-pip.sh git      from the last commit, by git+file://
source "$(dirname "$0")/common.sh"

python3 -m venv env
case ${1:-} in
    wheel)
        # From a copy, because setuptools would pack whatever an earlier build left in build/.
        mkdir source
        cp -r "$repo"/{bids_fil,pyproject.toml,README.md,LICENSE,NOTICE} source
        env/bin/pip wheel --quiet --no-deps ./source
        rm -r source
        package=$(ls bids_fil-*.whl)
        ;;
    git) package=git+file://$repo ;;
    *) fail "usage: $0 wheel|git" ;;
esac
env/bin/pip install --quiet --no-compile --constraint "$repo/requirements.txt" "$package"

offline() {
    unshare --map-root-user --net env -u PYTHONPATH "$@"
}

offline env/bin/bids-fil-simulate raw --subjects 1 "${coarse[@]}"
offline env/bin/bids-fil raw labels participant
expect_labelled labels
