#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The second boot, with the root on sagafs, and the first boot's aggregate in fstab.
# shellcheck source=/dev/null
. "${0%/*}/common.sh"
: "${data_uuid:?}"

test_the_root_is_sagafs_and_writable() {
	equal "$(findmnt --noheadings --raw --output SOURCE,FSTYPE /)" "/dev/vda sagafs"
	echo written >/root/note
}

test_the_initramfs_checked_the_root() {
	grep -F ': clean' /run/initramfs/fsck.log ||
		journalctl --boot --unit systemd-fsck-root.service --grep ': clean'
}

test_systemd_checked_and_mounted_the_rest_of_fstab() {
	unit=$(systemd-escape --path --template systemd-fsck@.service "/dev/disk/by-uuid/$data_uuid")
	systemctl is-active "$unit" srv-data.mount srv-alice.mount | tee /tmp/states
	equal "$(xargs </tmp/states)" "active active active"
	journalctl --boot --identifier systemd-fsck --grep '/dev/vdb: clean'
	equal "$(cat /srv/alice/note)" kept
}

test_no_unit_failed() {
	equal "$(systemctl --failed --no-legend)" ""
}

test_the_running_root_can_be_cloned() {
	sagafs clone / root
	rm /etc/debian_version
	sagafs diff / root.backup root | grep -x -- '- /etc/debian_version'
	echo unsynced >/root/last
}

run_tests
