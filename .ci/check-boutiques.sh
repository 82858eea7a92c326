#!/usr/bin/env bash
# Launches both levels through descriptor.json. Needs bosh and bids-fil on the PATH.
source "$(dirname "$0")/common.sh"

# launch LEVEL INPUT. bosh exits with 0 even if an output is missing, so the files are checked too.
launch() {
    cat >invocation.json <<<"{\"InputDataset\": \"raw\", \"OutputLocation\": \"labels\", \"AnalysisLevel\": \"$1\", $2}"
    bosh exec launch --no-container --skip-data-collection "$repo/descriptor.json" invocation.json
}

bosh validate "$repo/descriptor.json"
bids-fil-simulate raw --subjects 1 "${coarse[@]}"
launch participant '"SubjectLabel": ["01"], "Refinements": 0'
expect_labelled labels
launch group '"Reference": "raw/derivatives/truth"'
expect_files labels/group.html labels/group/{volumes,quality,accuracy}.tsv
