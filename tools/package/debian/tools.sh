#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The postinst of sagafs-tools: has systemd read its drop-ins, and udev look again at the disks.
set -e
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
if [ "$1" = configure ] && [ -S /run/udev/control ] && udevadm control --reload; then
	udevadm trigger --subsystem-match=block --action=change || true
fi
