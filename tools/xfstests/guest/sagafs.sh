# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Answers for sagafs where xfstests looks a type up in a list. Each makes a test run that would not,
# or makes it stricter. None changes how a test is judged.

# The block size that may follow the size is only a wish, as it is for btrfs.
_try_scratch_mkfs_sized() {
	_check_minimal_fs_size "$1"
	(($1 <= $(blockdev --getsize64 "$SCRATCH_DEV"))) || _notrun "Scratch device too small"
	mkfs.sagafs -f "${@:3}" "$SCRATCH_DEV" "$1"
}

_label_get_max() {
	echo 255
}

# libblkid does not know the format, so a label is read from the disk as the udev rule reads it.
blkid() {
	if [[ "${*:1:2}" == "-s LABEL" ]]; then
		sagafs probe --udev "$3" | sed -n "s|^ID_FS_LABEL=\(.*\)|$3: LABEL=\"\1\"|p"
	else
		command blkid "$@"
	fi
}

# In 8,188 bytes: a header of 36, four entries of 8 without an id, and 338 of 24.
_acl_get_max() {
	echo 342
}

_filesystem_timestamp_range() {
	echo $((1 << 63)) $((~(1 << 63)))
}

_require_names_are_bytes() {
	true
}

# FITRIM counts the space that df leaves out for the log too.
_discard_max_offset_kb() {
	echo $(($(blockdev --getsize64 "$2") >> 10))
}

# A flush makes a state durable, and no write has FUA.
_log_writes_find_next_fua() {
	src/log-writes/replay-log --find --log "$LOGWRITES_DEV" --next-flush --start-entry "${1:-0}" \
		2>/dev/null | cut -d@ -f1
}

# SEEK_HOLE must find real holes, and not just the end of the file.
_fstyp_has_non_default_seek_data_hole() {
	true
}

# A mount names its device, so two may have one UUID.
_require_duplicate_fsid() {
	true
}
