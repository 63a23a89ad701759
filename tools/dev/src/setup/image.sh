#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the Debian root, with the cache at /mnt. Usage: image.sh RELEASE
#
# An emulated guest starts programs about twice as fast from a disk as over 9p, and decompresses
# slowly. So it gets an image of the root, and a kernel and boot modules that are already unpacked.
set -euo pipefail
release=$1

modprobe --set-version "$release" --show-depends --all 9p 9pnet_virtio virtio_blk virtio_mmio ext4 |
	awk '$2 ~ /\.xz$/ { print $2 }' | sort -u | xargs --no-run-if-empty unxz --force
depmod "$release"
/usr/src/linux-build/source/scripts/extract-vmlinux "/usr/lib/modules/$release/vmlinuz" \
	>/mnt/vmlinux.new

# pjdfstest needs a second user beside nobody.
id tests &>/dev/null || useradd --no-create-home --user-group --uid 1500 tests

# Left out: the cache, what only builds the module, and a program that would slow every boot.
left_out=(
	'./mnt/*' './usr/src/linux-source*' ./usr/src/linux-build './usr/src/rustc*' './usr/lib/llvm*'
	./usr/lib/rustlib 'libLLVM*' 'libclang*' 'librustc*' ./var/cache/apt ./var/lib/apt
	./usr/bin/systemd-tmpfiles
)
rm -f /mnt/guest.new
tar -C / --one-file-system "${left_out[@]/#/--exclude=}" -c . |
	mke2fs -q -t ext4 -O ^has_journal -d - /mnt/guest.new 8G

# VMs that are running keep the old files.
chmod 644 /mnt/vmlinux.new /mnt/guest.new
mv /mnt/vmlinux.new /mnt/vmlinux
mv /mnt/guest.new /mnt/guest.img
