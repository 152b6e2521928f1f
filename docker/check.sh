#!/bin/sh
# Usage, as root: docker/check.sh [ROOT]
# Builds the image without a Docker engine or an image registry, and runs the demo (on 2 ranks)
# and the quick paper in it. Needs buildah, and debootstrap unless ROOT is a Debian 13 tree.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work" docker/wheelhouse/*.whl' EXIT
buildah="buildah --root $work/storage --runroot $work/run --storage-driver vfs"

root=${1:-$work/debian}
[ -d "$root" ] || debootstrap --variant=minbase trixie "$root"
base=$($buildah from scratch)
$buildah add --quiet "$base" "$root" /
$buildah commit --quiet --rm "$base" localhost/base

# Fetched out here, where pip knows this network's certificates.
python3 -m pip download --quiet --dest docker/wheelhouse --python-version 3.13 \
    --only-binary :all: --no-deps --requirement docker/constraints.txt

$buildah bud --isolation chroot --build-arg BASE=localhost/base -f docker/Dockerfile -t localhost/qvi .
container=$($buildah from localhost/qvi)
install -d -m 777 "$work/results"
inside="$buildah run --isolation chroot -v $work/results:/results $container -- /usr/local/bin/entrypoint"
[ "$($inside id -u)" != 0 ]
$inside $($buildah inspect --type image --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' localhost/qvi)
$inside make paper QUICK=1
grep '"ranks": 2' "$work/results/demo/summary.json"
ls -l "$work/results/demo/solution.png" "$work/results/paper/test3_a.png"
