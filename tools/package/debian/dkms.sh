#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The postinst and prerm of sagafs-dkms.
set -e
version=@VERSION@
case $1 in
configure)
	/usr/lib/dkms/common.postinst sagafs "$version" /usr/share/sagafs-dkms "" "${2-}"
	# dpkg-reconfigure activates no trigger, and that renews only the newest kernel's initramfs.
	for image in /boot/initrd.img-*; do
		release=${image#/boot/initrd.img-}
		if command -v update-initramfs >/dev/null && modinfo -k "$release" sagafs >/dev/null 2>&1; then
			update-initramfs -u -k "$release"
		fi
	done
	;;
remove | upgrade | deconfigure)
	if [ -n "$(dkms status "sagafs/$version")" ]; then
		dkms remove "sagafs/$version" --all
	fi
	;;
esac
