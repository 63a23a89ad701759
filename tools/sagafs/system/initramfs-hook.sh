#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Gives an initramfs of initramfs-tools what it needs to find, check and mount a root on sagafs.
set -e
if [ "${1-}" = prereqs ]; then
	echo udev
	exit
fi
# shellcheck source=/dev/null
. /usr/share/initramfs-tools/hook-functions
prefix='@PREFIX@'

if modinfo -k "${version:?}" sagafs >/dev/null 2>&1; then
	manual_add_modules sagafs
else
	echo "W: Linux $version has no sagafs module, and cannot mount sagafs." >&2
	echo "W: Install sagafs-modules-$version or sagafs-dkms." >&2
fi

copy_exec "$prefix/bin/sagafs"
copy_file rule "$prefix/lib/udev/rules.d/69-sagafs.rules" /usr/lib/udev/rules.d/69-sagafs.rules

# The hook for fsck asks blkid for the type of the root, and so adds nothing.
copy_exec /sbin/fsck
copy_exec /sbin/logsave
ln -sf "$prefix/bin/sagafs" "${DESTDIR:?}/sbin/fsck.sagafs"

# The boot scripts wait until blkid knows the root.
mv "$DESTDIR/sbin/blkid" "$DESTDIR/sbin/blkid.real"
cp "$prefix/lib/sagafs/initramfs-blkid" "$DESTDIR/sbin/blkid"
