#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the Debian root, with the cache at /mnt.
#
# An emulated guest starts programs about twice as fast from a disk as over 9p, so it gets an image
# of the root.
set -euo pipefail

# pjdfstest needs a second user beside nobody.
id tests &>/dev/null || useradd --no-create-home --user-group --uid 1500 tests
# xfstests knows its users by these names.
for user in fsgqa fsgqa2 123456-fsgqa; do
	id $user &>/dev/null || useradd --create-home --user-group --shell /bin/bash $user
done

# Left out: the cache, what only builds the module, and a program that would slow every boot.
left_out=(
	'./mnt/*' './usr/src/linux-source*' './usr/src/linux-build*' './usr/src/rustc*' './usr/lib/llvm*'
	./usr/lib/rustlib 'libLLVM*' 'libclang*' 'librustc*' ./var/cache/apt ./var/lib/apt
	./usr/bin/systemd-tmpfiles
)
rm -f /mnt/guest.new
tar -C / --one-file-system "${left_out[@]/#/--exclude=}" -c . |
	mke2fs -q -t ext4 -O ^has_journal -d - /mnt/guest.new 8G

# VMs that are running keep the old file.
chmod 644 /mnt/guest.new
mv /mnt/guest.new /mnt/guest.img
