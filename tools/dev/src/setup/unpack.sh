#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the Debian root, with the cache at /mnt. Usage: unpack.sh RELEASE NAME
#
# An emulated guest decompresses slowly. So this unpacks the modules that it boots with, and the
# kernel, as NAME in the cache.
set -euo pipefail
release=$1
image=/mnt/$2

modprobe --set-version "$release" --show-depends --all 9p 9pnet_virtio virtio_blk virtio_mmio ext4 |
	awk '$2 ~ /\.xz$/ { print $2 }' | sort -u | xargs --no-run-if-empty unxz --force
depmod "$release"
/usr/src/linux-build/source/scripts/extract-vmlinux "/usr/lib/modules/$release/vmlinuz" >"$image.new"
chmod 644 "$image.new"
mv "$image.new" "$image"
