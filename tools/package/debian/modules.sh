#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The postinst and postrm of a package with the module for one kernel.
set -e
release=@RELEASE@
case $1 in configure | remove) ;; *) exit 0 ;; esac

if [ -f "/lib/modules/$release/modules.order" ]; then
	depmod "$release"
fi
# The trigger of an initramfs renews only that of the newest kernel.
if [ -f "/boot/initrd.img-$release" ] && command -v update-initramfs >/dev/null; then
	update-initramfs -u -k "$release"
fi
if [ "$1" = configure ] && [ "$(uname -r)" != "$release" ]; then
	echo "This sagafs module is for Linux $release, and $(uname -r) is running." >&2
	echo "To mount sagafs, boot that kernel. sagafs-dkms builds the module for others." >&2
fi
