#!/usr/bin/env bash
# Builds the Dockerfile with podman, and labels a head in it under the strictest settings. Needs bosh.
source "$(dirname "$0")/podman.sh"
image=localhost/bids-fil:check

make_base
podman build --pull=never --layers=false "${limits[@]}" "${online[@]}" \
    --build-arg BASE_IMAGE="$base" --tag "$image" "$repo"
trap 'podman rmi "$image" >/dev/null; rm -rf "$scratch"' EXIT

megabytes=$(($(podman image inspect --format '{{.Size}}' "$image") / 1000000))
echo "The image takes $megabytes MB."
((megabytes < 1000)) || fail "the image is too large"

make_leak
mkdir -m 777 data labels elsewhere
confined --volume "$PWD/data:/data" --entrypoint bids-fil-simulate "$image" /data/raw --subjects 1 "${coarse[@]}"

# bids_fil OUTPUT_DIR OPTION... IMAGE ARGS...: that folder is the only writable one, /tmp included.
bids_fil() {
    confined --read-only-tmpfs=false --volume "$PWD/data/raw:/raw:ro" --volume "$PWD/$1:/out" \
        --volume "$PWD/leak:/leak:ro" --env PYTHONPATH=/leak "${@:2}" 2>&1 | tee log
}

echo "Both levels, with the image's own kernels and a quota of one core:"
bids_fil labels --cpus 1 "$image" /raw /out participant --refinements 0
expect_labelled labels
expect_line log "Threads for each: 1."
expect_no_line log "Compiling kernels"
bids_fil labels "$image" /raw /out group --reference /raw/derivatives/truth
expect_files labels/group.html labels/group/{volumes,accuracy}.tsv
expect_no_line log "Compiling kernels"

echo "Through bosh and a site's descriptor, with podman in the place of docker:"
mkdir bin
cat >bin/docker <<EOF
#!/bin/sh
[ "\$1" = run ] || exec podman --runtime runc "\$@"
shift
exec podman --runtime runc run ${limits[*]} --network=none "\$@"
EOF
chmod +x bin/docker
confined "$image" --bids-exec-spec "$image" >site.json
launch() {
    cat >invocation.json <<<"{\"InputDataset\": \"data/raw\", \"OutputLocation\": \"$1\", \"AnalysisLevel\": \"dataset\"}"
    PATH=$PWD/bin:$PATH bosh exec launch --no-pull --skip-data-collection site.json invocation.json 2>&1 | tee log
}
rm -r labels/group labels/group.html
launch labels
expect_files labels/group.html labels/group/volumes.tsv
! launch /unmounted || fail "a run whose output is lost has succeeded"
expect_line log "would be lost"

echo "On a processor that those kernels were not compiled for:"
bids_fil elsewhere --env NUMBA_CPU_NAME=generic "$image" /raw /out participant --refinements 0
expect_labelled elsewhere
expect_line log "Compiling kernels"
