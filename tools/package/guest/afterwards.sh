#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Back in the clean system, once the guest has powered off.
# shellcheck source=/dev/null
. "${0%/*}/common.sh"
: "${release:?}"

test_the_shutdown_left_both_aggregates_clean() {
	for image in /mnt/{sagafs,data}.img; do
		sagafs probe --json "$image" | grep -F '"needs_recovery": false'
		fsck.sagafs -n -f "$image"
	done
	equal "$(sagafs cat /mnt/sagafs.img root /root/last)" unsynced
	equal "$(sagafs cat /mnt/sagafs.img root.backup /root/note)" written
}

test_a_purge_leaves_nothing() {
	apt-get --yes purge '?and(?installed,?name(^sagafs-))'
	equal "$(find /usr /etc /var/lib -name '*sagafs*')" ""
	equal "$(grep -c sagafs "/usr/lib/modules/$release/modules.alias")" 0
}

run_tests >/mnt/afterwards.results
