#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Gives an initramfs of dracut what it needs to find, check and mount a root on sagafs.

check() {
	require_binaries '@PROGRAM@'
}

depends() {
	echo udev-rules
}

installkernel() {
	hostonly='' instmods sagafs
	modinfo -k "${kernel:?}" sagafs &>/dev/null ||
		dwarn "Linux $kernel has no sagafs module; install sagafs-modules-$kernel or sagafs-dkms."
}

install() {
	inst_binary '@PROGRAM@'
	inst_multiple fsck
	ln -sf '@PROGRAM@' "${initdir:?}/sbin/fsck.sagafs"
	# The root is mounted without a type, and mount(8) tries these when libblkid finds none.
	printf 'sagafs\n*\n' >>"$initdir/etc/filesystems"
	inst_script '@PREFIX@/lib/sagafs/fsck'
	for units in systemd-fsck@ systemd-fsck-; do
		inst_simple "@PREFIX@/lib/systemd/system/$units.service.d/sagafs.conf"
	done
	inst_simple '@PREFIX@/lib/udev/rules.d/69-sagafs.rules' "${udevdir:?}/rules.d/69-sagafs.rules"
}
