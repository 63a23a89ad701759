#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Stands in for blkid in an initramfs, and answers the boot scripts' two questions for sagafs too.
case "$*" in
*"-s TYPE"*)
	# blkid takes an aggregate's mark for a partition table, and succeeds without naming a type.
	for device; do :; done
	'@PROGRAM@' probe "$device" >/dev/null 2>&1 && echo sagafs && exit
	;;
esac

/sbin/blkid.real "$@" && exit
status=$?

case "$*" in
# These two forms follow udev's links.
"-l -t UUID="*" -o device") exec /sbin/blkid.real -U "${3#UUID=}" ;;
"-l -t LABEL="*" -o device") exec /sbin/blkid.real -L "${3#LABEL=}" ;;
esac
exit $status
