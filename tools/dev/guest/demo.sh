#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The tour of `make demo`. It runs in the VM, and stops at the first command that fails.
set -euo pipefail
exec 2>&1
cd /

say() { printf '\n# %s\n' "$1"; }

# Shows a command, and runs it.
show() {
	printf '$ %s\n' "$1"
	eval "$1"
}

say "This is a VM with Debian's stock kernel, and the module is loaded."
show 'uname -r'
show 'grep sagafs /proc/filesystems'

say 'Format an empty disk, and mount it.'
show 'mkfs.sagafs -L demo /dev/vda'
show 'mount -t sagafs /dev/vda /mnt'
show 'cd /mnt'

say 'Ordinary programs work on it.'
show 'cp -a /usr/lib/python3.13/email .'
show 'git init -q -b main && git add . && git -c user.name=demo -c user.email=demo commit -qm Import'
show 'git log --oneline --shortstat | cat'
show "sqlite3 squares.db 'CREATE TABLE t AS SELECT value * value AS n FROM generate_series(1, 10000)'"
show "echo 'Hello from the log' >hello && setfattr -n user.mood -v cheerful hello"
show 'df -h /mnt'

say 'Every write is appended to a log, so scattered overwrites reach the disk together.'
show 'dd if=/dev/zero of=large bs=1M count=64 conv=fsync status=none && sync'
write_requests() { awk '{ print $5 }' /sys/block/vda/stat; }
before=$(write_requests)
show 'fio --name=large --filename=large --rw=randwrite --number_ios=4000 --end_fsync=1 >/dev/null'
echo "4,000 random writes of 4 KiB took $(($(write_requests) - before)) write requests."

say 'A fileset is a tree of its own on the same disk. Its quota binds root too.'
show 'sagafs create /mnt alice --quota 10M'
show 'mount --mkdir -t sagafs -o fileset=alice /dev/vda /tmp/alice'
show "echo 'The first draft' >/tmp/alice/essay"
show '! dd if=/dev/zero of=/tmp/alice/hoard bs=1M count=20 status=none'
show 'df -h /mnt /tmp/alice'

say 'A clone copies nothing, and keeps what is removed after it.'
show 'rm /tmp/alice/hoard && sagafs clone /mnt alice && rm /tmp/alice/essay'
show 'mount --mkdir -t sagafs -o fileset=alice.backup /dev/vda /tmp/backup'
show 'cat /tmp/backup/essay'
show 'sagafs list /mnt'
show 'sagafs diff /mnt alice.backup alice'

say 'Rolling back loses nothing: what it replaces becomes a clone.'
show 'umount /tmp/alice /tmp/backup && sagafs rollback /mnt alice alice.backup'

say 'A mount point is a directory that mounts a fileset when it is entered.'
show 'sagafs mkmount /mnt/alice alice && cat /mnt/alice/essay'

say 'A dump is a stream, and an increment has only what changed.'
show 'mkfs.sagafs -q /tmp/other.img 200M && sagafs clone /mnt root monday'
show 'sagafs dump /mnt monday | sagafs restore /tmp/other.img copy'
show "echo 'News' >news && sagafs dump /mnt root --since monday -o /tmp/increment"
show 'du -h /tmp/increment && sagafs restore /tmp/other.img copy -i /tmp/increment'
show 'sagafs cat /tmp/other.img copy /news'

say 'One command publishes a replica, and one moves a fileset. With HOST: they go over ssh.'
show 'sagafs release /mnt alice /tmp/other.img'
show 'sagafs rmmount /mnt/alice && sagafs move /mnt alice /tmp/other.img'
show 'sagafs list /tmp/other.img'

say 'Unmounted, the disk can be checked and read without the module.'
show 'cd / && umount /mnt && rmmod sagafs'
show 'fsck.sagafs -n /dev/vda'
show 'sagafs status /dev/vda'
show 'sagafs ls /dev/vda root /'
show 'sagafs cat /dev/vda root /hello'

say 'Mount it again, and everything is there.'
show 'insmod /root/sagafs.ko && mount -t sagafs /dev/vda /mnt && cd /mnt'
show 'diff -r /usr/lib/python3.13/email email && git fsck && echo intact'
show "sqlite3 squares.db 'PRAGMA integrity_check; SELECT max(n) FROM t'"
show 'getfattr -d hello'
show 'cd / && umount /mnt'

say 'That is the tour. "make vm" gives you a shell in this VM.'
