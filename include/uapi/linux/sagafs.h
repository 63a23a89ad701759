/* SPDX-License-Identifier: GPL-2.0-only WITH Linux-syscall-note */
/*
 * The ioctls of sagafs. Each works on any open file or directory of a mounted
 * fileset, and acts on its aggregate. FITRIM works too.
 *
 * Every structure has the same layout for 32-bit and 64-bit callers, and starts
 * with flags, of which unknown ones are refused with EINVAL. Reserved fields
 * come back as zeros. Those from SAGAFS_IOC_LIST to SAGAFS_IOC_IMPORT need
 * CAP_SYS_ADMIN in the initial user namespace. The later ones act on the file
 * itself, with the caller's rights. Long work is done in steps, one to a call.
 *
 * tools/sagafs/build.rs translates this file, so it keeps to plain structures
 * and #defines, with one declaration to a line.
 */
#ifndef _UAPI_LINUX_SAGAFS_H
#define _UAPI_LINUX_SAGAFS_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* f_type in statfs(2). */
#define SAGAFS_SUPER_MAGIC		0x73616761

#define SAGAFS_LABEL_SIZE		256
#define SAGAFS_FILESET_NAME_SIZE	112
#define SAGAFS_MESSAGE_SIZE		128
#define SAGAFS_GROUP_SIZE		32
#define SAGAFS_OPERATIONS_MAX		256
#define SAGAFS_HISTOGRAM_BUCKETS	10
#define SAGAFS_LIST_BATCH		16
#define SAGAFS_SCRUB_CURSOR_SIZE	288
#define SAGAFS_EXPORT_CURSOR_SIZE	304
#define SAGAFS_BATCH_MIN		0x20000
#define SAGAFS_BATCH_MAX		0x100000
#define SAGAFS_PATH_SIZE		4096
#define SAGAFS_MOVES_MAX		20000
#define SAGAFS_MOVES_SIZE_MAX		0x1000000
#define SAGAFS_TOKEN_SIZE		136
#define SAGAFS_BOUND_SIZE		256
#define SAGAFS_NAMES_SIZE		8192
#define SAGAFS_CLONES_BATCH		64
#define SAGAFS_DROPPED_BATCH		256

/* A fault has stopped all writing. */
#define SAGAFS_STATE_HALTED		0x1
/* Flushed commits could not be recovered. */
#define SAGAFS_STATE_JOURNAL_DAMAGED	0x2
/* The device takes no writes at the moment. */
#define SAGAFS_STATE_DEVICE_AWAY	0x4
/* The device has no space behind it. */
#define SAGAFS_STATE_DEVICE_FULL	0x8
/* Damage was found since the aggregate was mounted. */
#define SAGAFS_STATE_DAMAGED		0x10

/* Blocks are 4 KiB, and segments 1 MiB. */
struct sagafs_status {
	__u64 flags;
	__u64 state;			/* SAGAFS_STATE_* */
	__u8 uuid[16];
	__u8 cell[16];
	__u8 label[SAGAFS_LABEL_SIZE];	/* ends with NUL */
	__s64 created;			/* seconds since 1970 */
	__u64 generation;
	__u64 total_blocks;
	__u64 free_blocks;
	__u64 live_blocks;
	__u64 segments;
	__u64 free_segments;
	__u64 catalog_segments;
	__u64 retired_segments;
	/* The segments in use, by the tenths of them that are live. */
	__u64 histogram[SAGAFS_HISTOGRAM_BUCKETS];
	/* Counts since mkfs. */
	__u64 user_bytes;
	__u64 written_blocks;
	__u64 moved_blocks;
	__u64 cleaned_segments;
	__u64 commits;
	__u64 read_errors;
	__u64 write_errors;
	__u64 checksum_errors;
	__u64 lost_writes;		/* accepted, and then given up */
	__u64 dropped_changes;		/* torn or damaged, and left out by recovery */
	__u64 format;			/* the version on the disk */
	__u64 reserved[13];
};

/* Read-only until fsck has repaired it. */
#define SAGAFS_FILESET_DAMAGED		0x1
/* Being built, or left half built. It cannot be mounted. */
#define SAGAFS_FILESET_INCONSISTENT	0x2
#define SAGAFS_FILESET_OFFLINE		0x4
#define SAGAFS_FILESET_MOUNTED		0x8
/* It cannot be deleted, swapped, rolled back or replaced. */
#define SAGAFS_FILESET_GUARDED		0x10
/* It is read-only, and fsck has cut something out of it. */
#define SAGAFS_FILESET_CUT		0x20
/* A file of it is open through SAGAFS_IOC_PAST. That does not stop a deletion. */
#define SAGAFS_FILESET_BEING_READ	0x40

/* All but the first are read-only. */
#define SAGAFS_ROLE_READ_WRITE		0
#define SAGAFS_ROLE_CLONE		1
#define SAGAFS_ROLE_BACKUP		2
#define SAGAFS_ROLE_REPLICA		3
#define SAGAFS_ROLE_HISTORY		4

/* The settings of a fileset besides its limits, state and message. */
struct sagafs_policy {
	__u32 write_delay;		/* in seconds, up to a day */
	__u16 keep[5];			/* hours, days, weeks, months, years */
	__u16 reserved;
	__u8 group[SAGAFS_GROUP_SIZE];	/* ends with NUL */
};

/* Sizes are in bytes, and a limit of 0 is none. Texts end with NUL. */
struct sagafs_fileset {
	__u64 id;			/* of the content, in this aggregate */
	__u64 state;			/* SAGAFS_FILESET_* */
	__u8 name[SAGAFS_FILESET_NAME_SIZE];
	__s64 created;			/* seconds since 1970 */
	__u64 version;
	__u64 vnodes;
	__u64 stored_bytes;
	__u64 public_id;		/* stays with the name */
	__u64 clone_of;			/* a public id, or 0 */
	__u64 role;			/* SAGAFS_ROLE_* */
	__u64 visible;
	__u64 allocated;
	__u64 quota;
	__u64 alloc_limit;
	__u8 uuid[16];			/* of a read-only fileset's content */
	__u8 message[SAGAFS_MESSAGE_SIZE];
	__u64 next_vnode;
	struct sagafs_policy policy;
	__u64 origin;			/* the id that it descends from, or 0 */
	__u64 generation;		/* of a read-only one; the same for one instant */
	__u64 history_limit;
	__u64 sequence;			/* orders a fileset's clones, also moved ones */
	__u64 reserved[1];
};

/* Write the fileset's dirty data back first, so that its usage counts that too. */
#define SAGAFS_INFO_SETTLE	0x1

/* One fileset, by name. ENOENT if there is none. */
struct sagafs_info {
	__u64 flags;			/* SAGAFS_INFO_* */
	struct sagafs_fileset fileset;	/* in: its name */
};

/* Also those that are deleted and not yet freed. Their names are empty. */
#define SAGAFS_LIST_DELETED	0x1

/* Filesets in the order of their ids. A count of 0 ends the list. */
struct sagafs_list {
	__u64 flags;			/* SAGAFS_LIST_DELETED */
	__u64 after;			/* in: 0, then the last id returned */
	__u64 count;
	struct sagafs_fileset filesets[SAGAFS_LIST_BATCH];
};

/* What an operation does to the fileset `name`. */
#define SAGAFS_OP_CREATE	1	/* its root has uid, gid and permissions */
#define SAGAFS_OP_CLONE		2	/* into `other`, with `role` */
#define SAGAFS_OP_RECLONE	3	/* the same, replacing a clone with that role */
#define SAGAFS_OP_SET		4	/* state (offline, guarded), limits, message, policy */
#define SAGAFS_OP_RENAME	5	/* to `other` */
#define SAGAFS_OP_DELETE	6
#define SAGAFS_OP_SWAP		7	/* its content with that of `other` */
#define SAGAFS_OP_ROLLBACK	8	/* to the clone `other`, keeping it as `keep_as` */
#define SAGAFS_OP_BEGIN		9	/* to build it: empty, or as `other` is */
#define SAGAFS_OP_FINISH	10	/* it is built, and can be mounted */
#define SAGAFS_OP_IDENTIFY	11	/* sets the public id, clone_of and uuid that are not 0 */
#define SAGAFS_OP_EVICT		12	/* deletes it, also if guarded, or busy and mounted */
#define SAGAFS_OP_EXPECT	13	/* ESTALE unless it has id and version; ~0 is any version */
/* Sets created, the sequence unless `version` is 0, and SAGAFS_FILESET_CUT if state has it. */
#define SAGAFS_OP_STAMP		14

/* Fields that its kind does not use, and the reserved ones, are zeros. */
struct sagafs_operation {
	__u64 kind;			/* SAGAFS_OP_* */
	__u8 name[SAGAFS_FILESET_NAME_SIZE];
	__u8 other[SAGAFS_FILESET_NAME_SIZE];
	__u8 keep_as[SAGAFS_FILESET_NAME_SIZE];
	__u64 role;
	__u64 uid;
	__u64 gid;
	__u64 permissions;
	__u64 state;
	__u64 quota;
	__u64 alloc_limit;
	__u8 message[SAGAFS_MESSAGE_SIZE];
	__u64 id;
	__u64 clone_of;
	__u64 version;
	__u8 uuid[16];
	struct sagafs_policy policy;
	__u64 history_limit;		/* 0 leaves it as it is, and ~0 is none */
	__s64 created;
	__u64 reserved[1];
};

/* Why a call was refused, where that tells its caller what to do. */
#define SAGAFS_CAUSE_MOUNTED	1
#define SAGAFS_CAUSE_CLAIMED	2	/* another handle builds it or keeps it busy */
#define SAGAFS_CAUSE_GUARDED	3
#define SAGAFS_CAUSE_EXISTS	4
#define SAGAFS_CAUSE_CHANGED	5
#define SAGAFS_CAUSE_NO_SPACE	6

/*
 * Applies all the operations or none, at one instant and durably. A clone of a
 * mounted fileset has every write that returned before the call. The structure
 * is copied back on failure too, with the reason.
 */
struct sagafs_administer {
	__u64 flags;
	__u64 count;			/* in: up to SAGAFS_OPERATIONS_MAX */
	__u64 failed;			/* the operation at fault, or count if none is */
	__u8 reason[SAGAFS_MESSAGE_SIZE - 1];	/* for people; ends with NUL */
	__u8 cause;			/* for programs: SAGAFS_CAUSE_*, or 0 */
	__u64 operations;		/* in: the address of the first */
};

/*
 * What a fileset is opened for. Only one handle at a time can be for BUILD or
 * BUSY, and then it cannot be deleted, finished, swapped or rolled back.
 */
#define SAGAFS_OPEN_READ	1	/* to export what it has now; nobody waits */
#define SAGAFS_OPEN_BUILD	2	/* to import into it, after SAGAFS_OP_BEGIN */
#define SAGAFS_OPEN_BUSY	3	/* like READ, but its users wait until the close */

/*
 * A handle works only on the open file that it was made on, and ends with it.
 * An aggregate has at most 1024. This structure, and those of EXPORT and
 * IMPORT, are copied back on failure too, with a reason or an empty string.
 */
struct sagafs_open {
	__u64 flags;
	__u64 purpose;			/* in: SAGAFS_OPEN_* */
	__u8 name[SAGAFS_FILESET_NAME_SIZE];	/* in */
	__u64 handle;
	/* What is read: for a read-write fileset, a nameless clone. Its uuid is
	 * zeros unless another clone has the same content. */
	struct sagafs_fileset fileset;
	__u8 reason[SAGAFS_MESSAGE_SIZE - 1];
	__u8 cause;
};

struct sagafs_close {
	__u64 flags;
	__u64 handle;			/* in */
};

/* The kinds of step, and what follows struct sagafs_step in each. */
#define SAGAFS_STEP_UNLINK	1	/* __le64 offset, vnode; name */
#define SAGAFS_STEP_DELETE	2
#define SAGAFS_STEP_VNODE	3	/* struct sagafs_vnode; a link's target */
#define SAGAFS_STEP_XATTR	4	/* __le64 length of the name; name; value */
#define SAGAFS_STEP_REMOVE_XATTR 5	/* name */
#define SAGAFS_STEP_COPY_XATTR	6	/* __le64 vnode to copy from; name */
#define SAGAFS_STEP_HOLE	7	/* __le64 block, count */
#define SAGAFS_STEP_DATA	8	/* __le64 block; bytes */
#define SAGAFS_STEP_INLINE	9	/* __le64 block; up to 3072 bytes */
#define SAGAFS_STEP_EXTENT	10	/* __le64 block, count */
#define SAGAFS_STEP_ENTRY	11	/* __le64 offset, vnode; name */
#define SAGAFS_STEP_END		12	/* __le64 next vnode, version */
#define SAGAFS_STEP_UNWRITTEN	13	/* __le64 block, count */

#define SAGAFS_VNODE_IMMUTABLE	0x1
#define SAGAFS_VNODE_APPEND	0x2
#define SAGAFS_VNODE_NODUMP	0x4
#define SAGAFS_VNODE_NOATIME	0x8
#define SAGAFS_VNODE_SYNC	0x10
#define SAGAFS_VNODE_DIRSYNC	0x20
#define SAGAFS_VNODE_GUARDED	0x40
#define SAGAFS_VNODE_STREAM	0x80
#define SAGAFS_VNODE_OVERHANGS	0x100	/* it may have unwritten blocks past its end */
#define SAGAFS_VNODE_CUT	0x200	/* as SAGAFS_MARK_CUT */

/* Documentation/dumps.rst says what each does. Zeros pad it to 8 bytes. */
struct sagafs_step {
	__le32 length;			/* with this header, without the padding */
	__le32 kind;			/* SAGAFS_STEP_* */
	__le64 vnode;
};

struct sagafs_vnode {
	__le32 mode;
	__le32 uid;
	__le32 gid;
	__le32 links;
	__le32 uniquifier;
	__le32 major;
	__le32 minor;
	__le32 flags;			/* SAGAFS_VNODE_* */
	__le64 size;
	__le64 stored_bytes;
	__le64 data_version;
	__le64 fileset_version;
	__le64 parent;
	__le64 next_offset;
	__le64 seconds[4];		/* signed: birth, access, modification, change */
	__le32 nanoseconds[4];
};

/* Which steps an export makes. */
#define SAGAFS_PART_UNLINKS	0x1
#define SAGAFS_PART_VNODES	0x2	/* VNODE and DELETE */
#define SAGAFS_PART_XATTRS	0x4	/* XATTR and REMOVE_XATTR; ACLs are among them */
#define SAGAFS_PART_DATA	0x8	/* DATA, INLINE, UNWRITTEN and HOLE */
#define SAGAFS_PART_EXTENTS	0x10	/* EXTENT, UNWRITTEN and HOLE */
#define SAGAFS_PART_ENTRIES	0x20
#define SAGAFS_PART_UNNAMED	0x40	/* of vnodes with no links too */

/* The next steps in which a fileset differs from a base, by vnode. */
struct sagafs_export {
	__u64 flags;
	__u64 handle;			/* in */
	__u64 base;			/* in: a handle, or 0 for an empty fileset */
	__u64 parts;			/* in: SAGAFS_PART_* */
	__u64 first;			/* in: the first vnode */
	__u64 end;			/* in: the vnode after the last, or 0 */
	__u64 buffer;			/* in: an address */
	__u64 size;			/* in: SAGAFS_BATCH_MIN to SAGAFS_BATCH_MAX */
	__u64 length;			/* can be 0 before the end */
	__u64 finished;
	__u8 cursor[SAGAFS_EXPORT_CURSOR_SIZE];	/* in: zeros, then as returned */
	__u8 reason[SAGAFS_MESSAGE_SIZE];
};

/* Applies whole steps, in order. After a failure some have been applied. */
struct sagafs_import {
	__u64 flags;
	__u64 handle;			/* in */
	__u64 buffer;			/* in: an address */
	__u64 length;			/* in: up to SAGAFS_BATCH_MAX */
	__u8 reason[SAGAFS_MESSAGE_SIZE];
};

/* Takes a step in freeing deleted filesets, which also goes on by itself. */
struct sagafs_reap {
	__u64 flags;
	__u64 more;			/* 0 once nothing is left to do */
};

/* Runs the cleaner, and takes a checkpoint. */
struct sagafs_clean {
	__u64 flags;
	__u64 wanted;			/* in: segments to gain; at most 256 count */
	__u64 emptied;			/* 0 once nothing is worth cleaning */
};

/* Extends the aggregate over its device. It never shrinks. */
struct sagafs_grow {
	__u64 flags;
	__u64 old_segments;
	__u64 new_segments;
};

/* What a step of a scrub came upon. */
#define SAGAFS_SCRUB_NOTHING		0	/* go on */
#define SAGAFS_SCRUB_FINISHED		1
#define SAGAFS_SCRUB_HEALED		2	/* a bad copy at block, rewritten */
#define SAGAFS_SCRUB_BAD_COPY		3	/* the same, but read-only */
#define SAGAFS_SCRUB_BAD_CATALOG	4	/* both copies of the node at block */
#define SAGAFS_SCRUB_BAD_NODE		5	/* of fileset: count vnodes from vnode on; 0 in its dead list */
#define SAGAFS_SCRUB_BAD_DATA		6	/* of vnode: count blocks from block on */

struct sagafs_scrub {
	__u64 flags;
	__u8 cursor[SAGAFS_SCRUB_CURSOR_SIZE];	/* in: zeros, then as returned */
	__u64 verified_blocks;		/* in this step */
	__u64 finding;			/* SAGAFS_SCRUB_* */
	__u64 fileset;
	__u64 vnode;
	__u64 block;
	__u64 count;
};

/*
 * A path of a vnode, from the root of its fileset. ENOENT if it has none,
 * ESTALE if there is no such vnode, ENAMETOOLONG if the path does not fit.
 */
struct sagafs_path {
	__u64 flags;
	__u64 fileset;			/* in */
	__u64 vnode;			/* in */
	__u8 path[SAGAFS_PATH_SIZE];	/* ends with NUL */
};

#define SAGAFS_MOVE_RENAME	1	/* from the source directory to the target */
#define SAGAFS_MOVE_UNLINK	2	/* in the target */
#define SAGAFS_MOVE_DISCARD	3	/* an unlink in the source */
#define SAGAFS_MOVE_WITHDRAW	4	/* a rename from the target to the source */

/* What must hold of the name that a move replaces or unlinks; else ESTALE. */
#define SAGAFS_IF_ABSENT	1
#define SAGAFS_IF_VERSION	2

/*
 * It is followed by the path of the file, and for a rename by its new path.
 * Each ends with NUL, and zeros pad the whole to 8 bytes. The paths start at
 * the two directories, hold no "..", and may pass neither symbolic links nor
 * mounts. A rename does not replace a directory.
 */
struct sagafs_move {
	__u32 kind;			/* SAGAFS_MOVE_* */
	__u32 condition;		/* SAGAFS_IF_*, or 0 */
	__u64 data_version;
};

/*
 * On the target directory: makes all the moves or none, durably, with the data
 * of what is moved. Each is checked as rename(2) or unlink(2) would check it
 * now. No name may come twice, and nothing may go into a directory that moves.
 * EAGAIN if others keep changing the names. The structure is copied back on
 * failure too.
 */
struct sagafs_commit {
	__u64 flags;
	__u64 source;			/* in: a descriptor of a directory in this mount */
	__u64 moves;			/* in: an address */
	__u64 length;			/* in: up to SAGAFS_MOVES_SIZE_MAX */
	__u8 token[SAGAFS_TOKEN_SIZE];	/* in: ends with NUL; empty for none */
	__u64 repeated;			/* 1: the token was there, and nothing was done */
	__u64 failed;			/* the move at fault, or ~0 if none is */
	__u8 reason[SAGAFS_MESSAGE_SIZE];	/* empty if the errno says it all */
};

#define SAGAFS_TOKEN_FORGET	0x1

/* Whether this user has made a commit to this directory with this token. */
struct sagafs_token {
	__u64 flags;			/* SAGAFS_TOKEN_* */
	__u8 token[SAGAFS_TOKEN_SIZE];	/* in */
	__u64 found;
};

/* It changes with a file's data, or a directory's entries. It syncs the file. */
struct sagafs_version {
	__u64 flags;
	__u64 data_version;
};

#define SAGAFS_MARK_GUARDED	0x40
#define SAGAFS_MARK_STREAM	0x80
/* Only returned: a directory above it is guarded. */
#define SAGAFS_MARK_COVERED	0x100
/* Only returned: fsck has cut out data or entries, which have not changed since. */
#define SAGAFS_MARK_CUT		0x200

/*
 * Changing marks takes the control right. A guard on the root of a fileset is
 * also set on the fileset, and with CAP_SYS_ADMIN also lifted from it.
 */
struct sagafs_mark {
	__u64 flags;
	__u64 set;			/* in: SAGAFS_MARK_* */
	__u64 clear;			/* in */
	__u64 marks;			/* as they are afterwards */
};

#define SAGAFS_NAMES_REVERSE	0x1

/*
 * A directory's names in byte order, from `low` on and before `high`. Each is
 * returned as its d_type in a byte, the name, and NUL. A count of 0 is the end.
 */
struct sagafs_names {
	__u64 flags;			/* SAGAFS_NAMES_* */
	__u64 low_length;		/* in */
	__u64 high_length;		/* in: 0 for no bound */
	__u8 low[SAGAFS_BOUND_SIZE];	/* in */
	__u8 high[SAGAFS_BOUND_SIZE];	/* in */
	__u64 limit;			/* in: the most names */
	__u64 count;
	__u8 names[SAGAFS_NAMES_SIZE];
};

struct sagafs_clone {
	__u64 id;
	__s64 created;			/* seconds since 1970 */
	__u64 generation;		/* a later clone has a higher one */
	__u8 name[SAGAFS_FILESET_NAME_SIZE];
};

/* Only those that are SAGAFS_FILESET_DAMAGED or SAGAFS_FILESET_CUT. */
#define SAGAFS_CLONES_DAMAGED	0x1

/* The read-only clones of this fileset. The count can be 0 before the end. */
struct sagafs_clones {
	__u64 flags;			/* SAGAFS_CLONES_DAMAGED */
	__u64 cursor;			/* in: 0, then as returned; 0 at the end */
	__u64 count;
	struct sagafs_clone clones[SAGAFS_CLONES_BATCH];
};

/*
 * On a directory: opens for reading what `path`, which may be empty, led to
 * from the directory's place in a clone. Every component from the clone's root
 * on, and all that is opened below the result, is checked with the rights that
 * it had and with those that it has now. No symbolic link is followed, and what
 * is no file or directory is opened with O_PATH. The result is the root of a
 * mount of its own. ESTALE if the clone is gone, and then reads fail; EXDEV if
 * a mount now covers a part of it, unless the caller has CAP_SYS_ADMIN.
 */
struct sagafs_past {
	__u64 flags;
	__u64 clone;			/* in: an id */
	__u8 path[SAGAFS_PATH_SIZE];	/* in: without ".."; ends with NUL */
};

/*
 * Blocks that a fileset's origin has and the fileset has not. They are freed
 * once the fileset's ancestors from generation `birth` on are all deleted.
 */
struct sagafs_blocks {
	__u64 birth;
	__u64 count;
	/* The rest is 0 unless the blocks have other references, which must go too. */
	__u64 address;
	__u64 references;		/* to each block, that these stand for */
	__u64 total;			/* to each block, in the aggregate */
};

/* Instead, the blocks that a read-only fileset has and its origin has not. */
#define SAGAFS_DROPPED_OWN	0x1

/* What a fileset has dropped. It needs CAP_SYS_ADMIN. */
struct sagafs_dropped {
	__u64 flags;			/* SAGAFS_DROPPED_OWN */
	__u64 fileset;			/* in: an id, also of a deleted one */
	__u64 cursor[3];		/* in: zeros, then as returned */
	__u8 key[SAGAFS_SCRUB_CURSOR_SIZE];	/* in: likewise */
	__u64 finished;
	__u64 count;
	struct sagafs_blocks blocks[SAGAFS_DROPPED_BATCH];
};

#define SAGAFS_IOC_MAGIC	0xd5

#define SAGAFS_IOC_STATUS	_IOWR(SAGAFS_IOC_MAGIC, 1, struct sagafs_status)
#define SAGAFS_IOC_LIST		_IOWR(SAGAFS_IOC_MAGIC, 2, struct sagafs_list)
#define SAGAFS_IOC_CLEAN	_IOWR(SAGAFS_IOC_MAGIC, 3, struct sagafs_clean)
#define SAGAFS_IOC_GROW		_IOWR(SAGAFS_IOC_MAGIC, 4, struct sagafs_grow)
#define SAGAFS_IOC_SCRUB	_IOWR(SAGAFS_IOC_MAGIC, 5, struct sagafs_scrub)
#define SAGAFS_IOC_PATH		_IOWR(SAGAFS_IOC_MAGIC, 6, struct sagafs_path)
#define SAGAFS_IOC_INFO		_IOWR(SAGAFS_IOC_MAGIC, 7, struct sagafs_info)
#define SAGAFS_IOC_ADMINISTER	_IOWR(SAGAFS_IOC_MAGIC, 8, struct sagafs_administer)
#define SAGAFS_IOC_REAP		_IOWR(SAGAFS_IOC_MAGIC, 9, struct sagafs_reap)
#define SAGAFS_IOC_OPEN		_IOWR(SAGAFS_IOC_MAGIC, 10, struct sagafs_open)
#define SAGAFS_IOC_CLOSE	_IOWR(SAGAFS_IOC_MAGIC, 11, struct sagafs_close)
#define SAGAFS_IOC_EXPORT	_IOWR(SAGAFS_IOC_MAGIC, 12, struct sagafs_export)
#define SAGAFS_IOC_IMPORT	_IOWR(SAGAFS_IOC_MAGIC, 13, struct sagafs_import)
#define SAGAFS_IOC_COMMIT	_IOWR(SAGAFS_IOC_MAGIC, 14, struct sagafs_commit)
#define SAGAFS_IOC_TOKEN	_IOWR(SAGAFS_IOC_MAGIC, 15, struct sagafs_token)
#define SAGAFS_IOC_VERSION	_IOWR(SAGAFS_IOC_MAGIC, 16, struct sagafs_version)
#define SAGAFS_IOC_MARK		_IOWR(SAGAFS_IOC_MAGIC, 17, struct sagafs_mark)
#define SAGAFS_IOC_NAMES	_IOWR(SAGAFS_IOC_MAGIC, 18, struct sagafs_names)
#define SAGAFS_IOC_CLONES	_IOWR(SAGAFS_IOC_MAGIC, 19, struct sagafs_clones)
/* It returns a descriptor, which is closed on exec. */
#define SAGAFS_IOC_PAST		_IOWR(SAGAFS_IOC_MAGIC, 20, struct sagafs_past)
#define SAGAFS_IOC_DROPPED	_IOWR(SAGAFS_IOC_MAGIC, 21, struct sagafs_dropped)

#endif /* _UAPI_LINUX_SAGAFS_H */
