#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The first boot, with the root on ext4: a user's first steps with the packages.
# shellcheck source=/dev/null
. "${0%/*}/common.sh"
: "${data_uuid:?}" "${data_fstab:?}"

test_udev_knows_a_new_aggregate() {
	mkfs.sagafs -L 'my data/é' -U "$data_uuid" /dev/vdb
	sagafs create /dev/vdb alice --quota 50M
	udevadm wait --timeout=300 --settle "/dev/disk/by-uuid/$data_uuid"
	equal "$(lsblk --noheadings --raw --output FSTYPE,UUID /dev/vdb)" "sagafs $data_uuid"
	equal "$(findfs 'LABEL=my data/é')" /dev/vdb
}

test_a_mount_by_uuid_from_fstab_loads_the_module() {
	[[ ! -e /sys/module/sagafs ]]
	echo "$data_fstab" >>/etc/fstab
	mount /srv/data
	equal "$(findmnt --noheadings --raw --output SOURCE,FSTYPE /srv/data)" "/dev/vdb sagafs"
}

test_mount_all_takes_a_label_and_mounts_nothing_twice() {
	mount -a
	mount -a
	equal "$(findmnt --noheadings --raw --types sagafs --output TARGET | xargs)" "/srv/data /srv/alice"
}

test_fsck_of_all_passes_over_what_is_mounted() {
	fsck -A -R -a
}

test_clone_dump_and_restore() {
	cp -a /etc /srv/alice
	sagafs clone /srv/data alice
	rm -r /srv/alice/etc/apt
	echo kept >/srv/alice/note
	sagafs dump /srv/data alice.backup | sagafs restore /srv/data copy
	mount -t sagafs -o fileset=copy "UUID=$data_uuid" /mnt
	diff -r --no-dereference /etc /mnt/etc
	[[ ! -e /mnt/note ]]
}

run_tests
