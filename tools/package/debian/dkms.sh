#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The postinst and prerm of sagafs-dkms.
set -e
version=@VERSION@
case $1 in
configure)
	/usr/lib/dkms/common.postinst sagafs "$version" /usr/share/sagafs-dkms "" "${2-}"
	;;
remove | upgrade | deconfigure)
	if [ -n "$(dkms status "sagafs/$version")" ]; then
		dkms remove "sagafs/$version" --all
	fi
	;;
esac
