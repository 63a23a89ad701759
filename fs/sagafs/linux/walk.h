/* SPDX-License-Identifier: GPL-2.0 */
/* What a path walk that ends at a mount point is for. bindings.h includes this. */

#include <linux/compat.h>
#include <linux/ptrace.h>
#include <linux/uaccess.h>
#include <linux/unistd.h>
#include <asm/syscall.h>

/* The system call that the task is making, or -1 if that is none in this kernel's own numbering. */
static inline long sagafs_system_call(void)
{
	if (current->flags & (PF_KTHREAD | PF_USER_WORKER) || in_compat_syscall())
		return -1;
	return syscall_get_nr(current, current_pt_regs());
}

/* Whether the call only reads a file's status or lists its attributes, or concerns mounts. */
static inline bool sagafs_call_only_looks(void)
{
	switch (sagafs_system_call()) {
#ifdef __NR_stat
	case __NR_stat:
	case __NR_lstat:
	case __NR_readlink:
#endif
	case __NR_newfstatat:
	case __NR_statx:
	case __NR_readlinkat:
	case __NR_listxattr:
	case __NR_llistxattr:
	case __NR_listxattrat:
	case __NR_mount:
	case __NR_umount2:
	case __NR_move_mount:
	case __NR_mount_setattr:
	case __NR_fspick:
	case __NR_open_tree:
	case __NR_open_tree_attr:
		return true;
	default:
		return false;
	}
}

static inline bool sagafs_call_gets_xattr(void)
{
	long call = sagafs_system_call();

	return call == __NR_getxattr || call == __NR_lgetxattr || call == __NR_getxattrat;
}

/* Where the caller has the name of the attribute that the call gets, sets or removes, or 0. */
static inline unsigned long sagafs_call_xattr_name(void)
{
	unsigned long arguments[6];
	int index;

	switch (sagafs_system_call()) {
	case __NR_getxattr:
	case __NR_lgetxattr:
	case __NR_setxattr:
	case __NR_lsetxattr:
	case __NR_removexattr:
	case __NR_lremovexattr:
		index = 1;
		break;
	case __NR_getxattrat:
	case __NR_setxattrat:
	case __NR_removexattrat:
		index = 3;
		break;
	default:
		return 0;
	}
	syscall_get_arguments(current, current_pt_regs(), arguments);
	return arguments[index];
}

/* Makes every walk that comes to the dentry call ->d_manage(). */
static inline void sagafs_manage_transit(struct dentry *dentry)
{
	spin_lock(&dentry->d_lock);
	dentry->d_flags |= DCACHE_MANAGE_TRANSIT;
	spin_unlock(&dentry->d_lock);
}

/* Mounts the target of the mount point at `path`, as a walk into it would. */
static inline int sagafs_enter(const struct path *path)
{
	struct path position = *path;
	int error;

	path_get(&position);
	error = follow_down(&position, LOOKUP_AUTOMOUNT);
	path_put(&position);
	return error;
}

/*
 * Makes a mount of a read-only superblock read-only for good, which the VFS passes on to what is
 * mounted at its mount points. The lock of the flags is not exported, and an atomic change loses
 * none that its holder makes.
 */
static inline void sagafs_seal_mount(struct vfsmount *mount)
{
	atomic_or(MNT_READONLY | MNT_LOCK_READONLY, (atomic_t *)&mount->mnt_flags);
}
