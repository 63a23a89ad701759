#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The postinst of sagafs-tools: has systemd read its units, and udev look again at the disks.
set -e
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	systemctl start sagafs-tick.timer || true
fi
if [ "$1" = configure ] && [ -S /run/udev/control ] && udevadm control --reload; then
	udevadm trigger --subsystem-match=block --action=change || true
fi
