#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Comes before fsck(8) on the PATH of systemd's checks, and tells it when a device holds sagafs.
PATH=${PATH#*:}
for device; do :; done
if [ "$(udevadm info --query=property --property=ID_FS_TYPE --value "$device")" = sagafs ]; then
	set -- -t sagafs "$@"
fi
exec fsck "$@"
