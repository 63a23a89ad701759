# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The configuration file of xfstests, which check and each test read before their libraries.

export TEST_DEV=/dev/vda TEST_DIR=/mnt/test
export SCRATCH_DEV=/dev/vdb SCRATCH_MNT=/mnt/scratch
export LOGWRITES_DEV=/dev/vdc

# There is no udev, so dmsetup must make its nodes itself, and xfstests need not sleep for them.
export DM_DISABLE_UDEV=1 UDEV_SETTLE_PROG=true

if [[ $FSTYP == sagafs ]]; then
	export MKFS_OPTIONS=-f MIN_FSSIZE=$((64 << 20))
	# xfstests has no hook for a type that it does not know, and its libraries would replace any
	# function defined here. So ours are read again whenever a library has been.
	# shellcheck source=tools/xfstests/guest/sagafs.sh
	trap '. /etc/xfstests/sagafs.sh' RETURN
fi
