#!/usr/bin/env bash
# Builds Singularity.def by the README's command, on a local base, and labels a head in the image.
# Start it as root, with Apptainer on the PATH. USER is an ordinary one, with a range in /etc/subuid.
user=${1:?usage: $0 USER}
source "$(dirname "$0")/podman.sh"

apptainer() {
    runuser --user "$user" -- env PATH="$PATH" "${exported[@]}" apptainer "$@" 2>&1 | tee log
}
exported=()

make_base
mkdir base source data
container=$(podman create "$base" true)
podman export "$container" | tar --extract --directory base --exclude 'dev/*'
podman rm "$container" >/dev/null
sed 's|/run/ca-bundle.crt|/etc/ca-bundle.crt|' pip.conf >base/etc/pip.conf
cp "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" base/etc/ca-bundle.crt
git -C "$repo" ls-files -z | tar --create --directory "$repo" --null --files-from - | tar --extract --directory source
sed -i "s|^Bootstrap: .*|Bootstrap: localimage|; s|^From: .*|From: $scratch/base|" source/Singularity.def
make_leak
chown -R "$user" .

(cd source && apptainer build --fakeroot ../bids-fil.sif Singularity.def)

echo "exec with no home folder and a small /tmp:"
contained=(exec --containall --bind "$PWD/data:/data" bids-fil.sif)
apptainer "${contained[@]}" bids-fil-simulate /data/raw --subjects 1 "${coarse[@]}"
apptainer "${contained[@]}" bids-fil /data/raw /data/labels participant
expect_labelled data/labels
expect_no_line log "Compiling kernels"

echo "run and python, with the user's own packages in PYTHONPATH and in the home folder:"
exposed=(--bind "$PWD" --home "$PWD/data" bids-fil.sif)
packages=$(apptainer --silent exec "${exposed[@]}" python -c 'import site; print(site.getusersitepackages())')
mkdir -p "$packages"
cp leak/numpy.py "$packages"
exported=(PYTHONPATH="$PWD/leak")
apptainer run "${exposed[@]}" "$PWD/data/raw" "$PWD/data/labels" group
expect_files data/labels/group.html
apptainer exec "${exposed[@]}" python -c 'import numpy; print(numpy.__file__)'
expect_line log /opt/bids-fil/
