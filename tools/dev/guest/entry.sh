#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The guest's side of a run: loads the module, installs the programs, and runs the job that the
# host left in /run/sagafs. It is the first thing that virtme-ng's init starts.
set -eu
run=/run/sagafs
export PATH=/usr/local/bin:/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8

# The host judges the run by the console, so a job must not be able to quieten it.
echo Y >/sys/module/printk/parameters/ignore_loglevel

{
	IFS= read -r -d '' timeout
	IFS= read -r -d '' folder
	mapfile -d '' command
} <$run/job

cp -dR $run/bin/. /usr/local/bin
# mount, mkfs and fsck look for their helpers here.
ln -sf /usr/local/bin/{mkfs,fsck}.sagafs /usr/sbin
# virtme-ng mounts /dev/null over /etc/fstab, and then sets the mode of that.
chmod 666 /dev/null
# Without udev, nothing else makes the nodes that load their drivers when opened.
mkdir -p /dev/mapper
[[ -e /dev/loop-control ]] || mknod -m 600 /dev/loop-control c 10 237
[[ -e /dev/mapper/control ]] || mknod -m 600 /dev/mapper/control c 10 236
mkdir -p "$folder"
mount --bind /run/folder "$folder"
cd "$folder"
# A job that unloads the module finds it here.
cp $run/sagafs.ko /root
insmod /root/sagafs.ko

if ((${#command[@]} == 0)); then
	echo "sagafs is loaded. Try: mkfs.sagafs /dev/vda && mount -t sagafs /dev/vda /mnt"
	bash -i || true
	echo 0 >$run/status
	exit
fi

# Just before the host gives up, show on the console where tasks are stuck.
read -r uptime _ </proc/uptime
{
	sleep $((timeout > ${uptime%.*} ? timeout - ${uptime%.*} : 0))
	: >$run/timed-out
	echo w >/proc/sysrq-trigger
	echo l >/proc/sysrq-trigger
	echo o >/proc/sysrq-trigger
} &

# There is no udev to name the ports.
for port in /sys/class/virtio-ports/*; do
	read -r name <"$port/name" || continue
	case $name in
	virtme.stdout) stdout=/dev/${port##*/} ;;
	virtme.stderr) stderr=/dev/${port##*/} ;;
	esac
done

# A port can be opened only once, so the job gets pipes, for which /dev/stdout works. They close
# when all of the job's processes have gone, which its cgroup sees to.
exec 3> >(exec cat >"$stdout")
stdout_copier=$!
exec 4> >(exec cat >"$stderr" 3>&-)
stderr_copier=$!
mkdir /sys/fs/cgroup/job
status=0
(
	echo $BASHPID >/sys/fs/cgroup/job/cgroup.procs
	exec "${command[@]}"
) </dev/null >&3 2>&4 3>&- 4>&- || status=$?
echo 1 >/sys/fs/cgroup/job/cgroup.kill
exec 3>&- 4>&-
wait $stdout_copier $stderr_copier
echo $status >$run/status
