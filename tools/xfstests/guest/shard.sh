#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the guest. Usage: shard.sh FILESYSTEM TEST...
set -eu
exec 2>&1
shared=/run/folder
export FSTYP=$1 HOST_OPTIONS=/etc/xfstests/config.sh RESULT_BASE=$shared/results
shift

mkdir -p /etc/modprobe.d /etc/xfstests /xfstests /mnt/test /mnt/scratch
cp config.sh sagafs.sh /etc/xfstests
mount /dev/vdd /xfstests
cd /xfstests
# Without udev, nothing else loads the driver for the disks that scsi_debug makes.
echo 'softdep scsi_debug pre: sd_mod' >/etc/modprobe.d/xfstests.conf
modprobe --all loop dm-mod
"mkfs.$FSTYP" -q /dev/vda

# Around each test, xfstests goes through all mounts a dozen times, and through the kernel's log.
umount --quiet /var/lib/dpkg/{lock,lock-frontend,triggers/Lock} /var/{log,cache,lib/private} \
	/etc/{hosts,sudoers} || true
dmesg --clear

# Each test looks up a hundred programs, with a fork for each. This does it once, in our copy.
grep -oP '\$\(type -P \K[\w.-]+(?=\))' common/config | while read -r program; do
	echo "s|\$(type -P $program)|$(type -P "$program")|"
done | sed -i -f - common/config

# xfstests empties its copy of the kernel's log while it reads it, and on 9p that read fails. The
# host keeps the console in its place.
# shellcheck disable=SC2016 # The variables are xfstests' own.
sed -i '/see \$seqres/! s/\$seqres\.dmesg/$tmp.dmesg/g' common/rc

# When the host finds a test overdue, show what it printed and where it is stuck.
{
	exec 3<> <(:)
	until [[ -e $shared/overdue ]]; do read -rt 2 -u 3 || true; done
	set +e
	echo w >/proc/sysrq-trigger
	echo l >/proc/sysrq-trigger
	cat "/tmp/$$.out" >$shared/unfinished
	echo o >/proc/sysrq-trigger
} >/dev/null 2>&1 &

exec ./check --exact-order "$@"
