/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What bindgen reads: the kernel's headers, and what it cannot translate in them (macros,
 * bit-fields and anonymous unions) restated as constants and inline functions.
 */

#include <crypto/sha2.h>
#include <keys/user-type.h>
#include <linux/backing-dev.h>
#include <linux/bio.h>
#include <linux/blk-cgroup.h>
#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/delay.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/file.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/freezer.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/fserror.h>
#include <linux/fsnotify.h>
#include <linux/iomap.h>
#include <linux/iversion.h>
#include <linux/key-type.h>
#include <linux/kobject.h>
#include <linux/kthread.h>
#include <linux/mm.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/pagemap.h>
#include <linux/posix_acl.h>
#include <linux/random.h>
#include <linux/security.h>
#include <linux/shrinker.h>
#include <linux/siphash.h>
#include <linux/sort.h>
#include <linux/splice.h>
#include <linux/statfs.h>
#include <linux/writeback.h>
#include <linux/xattr.h>
#include <trace/events/sagafs.h>
#include <uapi/linux/sagafs.h>

#include "compat.h"
#include "constants.h"
#include "freeze.h"
#include "holder.h"
#include "walk.h"

/* These make a function of one expression or statement. */
#define SHIM(signature, expression) static inline signature { return expression; }
#define VOID_SHIM(signature, statement) static inline void signature { statement; }

/* Logging. `line` points to a Rust fmt::Arguments. */

VOID_SHIM(sagafs_log_info(struct block_device *bdev, const void *line),
	  pr_info("sagafs (%pg): %pA\n", bdev, line))
VOID_SHIM(sagafs_log_warning(struct block_device *bdev, const void *line),
	  pr_warn("sagafs (%pg): %pA\n", bdev, line))
VOID_SHIM(sagafs_log_error(struct block_device *bdev, const void *line),
	  pr_err("sagafs (%pg): %pA\n", bdev, line))

/* Tasks, locks and work. */

VOID_SHIM(sagafs_cond_resched(void), cond_resched())
SHIM(bool sagafs_is_noio(void), current->flags & PF_MEMALLOC_NOIO)
SHIM(bool sagafs_is_kernel_thread(void), current->flags & PF_KTHREAD)
VOID_SHIM(sagafs_init_waitqueue(struct wait_queue_head *queue), init_waitqueue_head(queue))
VOID_SHIM(sagafs_wait_idle(struct wait_queue_head *queue, const u8 *raised, long timeout),
	  wait_event_idle_timeout(*queue, READ_ONCE(*raised) || freezing(current), timeout))
VOID_SHIM(sagafs_wake_up(struct wait_queue_head *queue), wake_up(queue))
SHIM(int sagafs_wait_for_change(u64 *word, u64 seen),
     wait_var_event_killable(word, READ_ONCE(*word) != seen))

static inline void sagafs_wake_waiters(u64 *word)
{
	/* Pairs with the barrier by which a waiter sets its state. */
	smp_mb();
	wake_up_var(word);
}

static inline struct workqueue_struct *sagafs_alloc_workqueue(const char *kind, const char *device,
							       unsigned int flags, int max_active)
{
	return alloc_workqueue("sagafs-%s/%s", flags, max_active, kind, device);
}

VOID_SHIM(sagafs_init_work(struct work_struct *work, work_func_t function),
	  INIT_WORK(work, function))

static inline void sagafs_run_work(struct work_struct *work, work_func_t function)
{
	INIT_WORK_ONSTACK(work, function);
	queue_work(system_dfl_long_wq, work);
	flush_work(work);
	destroy_work_on_stack(work);
}

VOID_SHIM(sagafs_init_list(struct list_head *list), INIT_LIST_HEAD(list))
VOID_SHIM(sagafs_init_timer(struct delayed_work *timer, work_func_t function),
	  INIT_DELAYED_WORK(timer, function))
VOID_SHIM(sagafs_start_timer(struct delayed_work *timer, unsigned int seconds),
	  queue_delayed_work(system_dfl_long_wq, timer, (unsigned long)seconds * HZ))

/* Mounting. */

SHIM(const char *sagafs_parameter_value(const struct fs_parameter *parameter),
     parameter->type == fs_value_is_string ? parameter->string : NULL)
SHIM(blk_mode_t sagafs_open_mode(unsigned int sb_flags), sb_open_mode(sb_flags))
VOID_SHIM(sagafs_device_name(struct block_device *bdev, char *name, size_t size),
	  snprintf(name, size, "%pg", bdev))

/* del_gendisk() unhashes a disk, tells its holder, and only then fails its requests. */
SHIM(bool sagafs_is_being_removed(struct block_device *bdev),
     !disk_live(bdev->bd_disk) && !test_bit(GD_DEAD, &bdev->bd_disk->state))
SHIM(bool sagafs_is_frozen(const struct super_block *sb), sb->s_writers.frozen != SB_UNFROZEN)
VOID_SHIM(sagafs_make_writable(struct super_block *sb),
	  smp_store_release(&sb->s_flags, sb->s_flags & ~SB_RDONLY))

/* Mount points. Their dentries' private fields hold the key of the target, and an epoch. */

SHIM(int sagafs_mount_flags(const struct vfsmount *mount), READ_ONCE(mount->mnt_flags))

static inline void sagafs_set_automount(struct dentry *dentry, bool on)
{
	spin_lock(&dentry->d_lock);
	if (on)
		dentry->d_flags |= DCACHE_NEED_AUTOMOUNT | DCACHE_MANAGE_TRANSIT;
	else
		dentry->d_flags &= ~(DCACHE_NEED_AUTOMOUNT | DCACHE_MANAGE_TRANSIT);
	spin_unlock(&dentry->d_lock);
}

static inline void sagafs_record_target(struct dentry *dentry, u64 key, u64 epoch)
{
	spin_lock(&dentry->d_lock);
	WRITE_ONCE(dentry->d_fsdata, (void *)key);
	smp_store_release(&dentry->d_time, epoch);
	if (dentry->d_flags & DCACHE_NEED_AUTOMOUNT)
		dentry->d_flags |= DCACHE_MANAGE_TRANSIT;
	spin_unlock(&dentry->d_lock);
}

SHIM(u64 sagafs_recorded_key(const struct dentry *dentry), (u64)READ_ONCE(dentry->d_fsdata))
SHIM(u64 sagafs_recorded_epoch(const struct dentry *dentry), smp_load_acquire(&dentry->d_time))

/* Inodes. */

VOID_SHIM(sagafs_init_inode_once(void *inode), inode_init_once(inode))

static inline struct kmem_cache *sagafs_create_inode_cache(unsigned int size, unsigned int align)
{
	return kmem_cache_create("sagafs_inode", size, align, SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT,
				 sagafs_init_inode_once);
}

SHIM(void *sagafs_alloc_inode(struct super_block *sb, struct kmem_cache *cache),
     alloc_inode_sb(sb, cache, GFP_KERNEL))
VOID_SHIM(sagafs_init_writeback_lock(struct rw_semaphore *writeback_lock),
	  init_rwsem(writeback_lock))
SHIM(bool sagafs_inode_is_new(struct inode *inode), inode_state_read_once(inode) & I_NEW)

/* Whether somebody has seen a ctime that the coarse clock may not have passed yet. */
static inline bool sagafs_needs_fine_stamp(struct inode *inode)
{
	struct timespec64 passed = inode_get_ctime(inode), now = current_time(inode);

	timespec64_add_ns(&passed, 2 * TICK_NSEC);
	return (READ_ONCE(inode->i_ctime_nsec) & I_CTIME_QUERIED) &&
	       timespec64_compare(&now, &passed) < 0;
}

SHIM(unsigned int sagafs_inode_links(const struct inode *inode), READ_ONCE(inode->i_nlink))
VOID_SHIM(sagafs_set_file_operations(struct inode *inode, const struct file_operations *ops),
	  inode->i_fop = ops)
VOID_SHIM(sagafs_set_link(struct inode *inode, char *target),
	  smp_store_release(&inode->i_link, target))
SHIM(unsigned int sagafs_name_length(const struct dentry *dentry), dentry->d_name.len)
SHIM(const struct qstr *sagafs_name(const struct dentry *dentry), &dentry->d_name)
SHIM(const struct path *sagafs_file_path(const struct file *file), &file->f_path)
VOID_SHIM(sagafs_set_name(struct qstr *name, const u8 *bytes, unsigned int length),
	  *name = QSTR_LEN(bytes, length))

/* It changes whenever the dentry is moved, dropped or given an inode. */
SHIM(unsigned int sagafs_dentry_stamp(struct dentry *dentry), raw_read_seqcount(&dentry->d_seq))

/* Lockdep can follow only a few dozen locks of a task, so it is told of this one only briefly. */
static inline int sagafs_lock_among_many(struct inode *inode)
{
	int error = down_write_killable_nested(&inode->i_rwsem, I_MUTEX_PARENT);

	if (!error)
		rwsem_release(&inode->i_rwsem.dep_map, _THIS_IP_);
	return error;
}

static inline void sagafs_unlock_among_many(struct inode *inode)
{
	rwsem_acquire(&inode->i_rwsem.dep_map, I_MUTEX_PARENT, 1, _THIS_IP_);
	up_write(&inode->i_rwsem);
}

SHIM(int sagafs_lock_renames(struct super_block *sb), mutex_lock_killable(&sb->s_vfs_rename_mutex))
VOID_SHIM(sagafs_unlock_renames(struct super_block *sb), mutex_unlock(&sb->s_vfs_rename_mutex))

/* What vfs_rename() does once the filesystem has moved `old` to a name that is no directory's. */
static inline void sagafs_follow_rename(struct dentry *old, struct dentry *new)
{
	struct inode *from = d_inode(old->d_parent), *to = d_inode(new->d_parent);
	struct inode *target = d_inode(new);
	struct name_snapshot name;

	take_dentry_name_snapshot(&name, old);
	if (target)
		dont_mount(new);
	d_move(old, new);
	fsnotify_move(from, to, &name.name, d_is_dir(old), target, old);
	release_dentry_name_snapshot(&name);
}

static inline void sagafs_set_readahead(struct file *file, unsigned int bytes)
{
	/* As with fadvise(), readers do not lock it. Zero means that the disk is to have none. */
	if (file->f_ra.ra_pages && file->f_ra.ra_pages < bytes >> PAGE_SHIFT)
		file->f_ra.ra_pages = bytes >> PAGE_SHIFT;
}

static inline void sagafs_mark_tmpfile(struct file *file, struct inode *inode)
{
	d_mark_tmpfile(file, inode);
	d_instantiate(file->f_path.dentry, inode);
}

SHIM(vfsuid_t sagafs_requested_uid(const struct iattr *attr), attr->ia_vfsuid)
SHIM(vfsgid_t sagafs_requested_gid(const struct iattr *attr), attr->ia_vfsgid)
SHIM(bool sagafs_may_see_trusted(void), ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN))

/* The page cache. */

SHIM(struct file *sagafs_fault_file(const struct vm_fault *fault), fault->vma->vm_file)
SHIM(pgoff_t sagafs_fault_index(const struct vm_fault *fault), fault->pgoff)
SHIM(bool sagafs_is_sigbus(vm_fault_t result), result & VM_FAULT_SIGBUS)
SHIM(struct folio *sagafs_fault_folio(const struct vm_fault *fault), page_folio(fault->page))
SHIM(bool sagafs_is_single_sync(const struct writeback_control *wbc),
     wbc->sync_mode == WB_SYNC_ALL && !wbc->for_sync)

/* Whether nobody waits for the pass. The first pass of a sync tags its pages. */
SHIM(bool sagafs_is_background(const struct writeback_control *wbc),
     wbc->sync_mode == WB_SYNC_NONE && !wbc->tagged_writepages)
SHIM(bool sagafs_is_periodic(const struct writeback_control *wbc), wbc->for_kupdate)

/* The first folio from `index` on that is dirty, or else being written, as offsets in the file. */
static inline bool sagafs_find_tagged(struct address_space *mapping, pgoff_t index, bool dirty,
				       u64 *start, u64 *end)
{
	XA_STATE(cursor, &mapping->i_pages, index);
	struct folio *folio;

	xas_lock_irq(&cursor);
	folio = xas_find_marked(&cursor, ULONG_MAX,
				dirty ? PAGECACHE_TAG_DIRTY : PAGECACHE_TAG_WRITEBACK);
	if (folio) {
		*start = folio_pos(folio);
		*end = *start + folio_size(folio);
	}
	xas_unlock_irq(&cursor);
	return folio;
}

/* The I/O state of cgroups, for which NULL stands if there is none. */

static inline void *sagafs_writeback_cgroup(struct writeback_control *wbc)
{
#ifdef CONFIG_CGROUP_WRITEBACK
	if (wbc->wb)
		return wbc->wb->blkcg_css;
#endif
	return NULL;
}

static inline void sagafs_hold_cgroup(void *css)
{
#ifdef CONFIG_BLK_CGROUP
	if (css)
		css_get(css);
#endif
}

static inline void sagafs_put_cgroup(void *css)
{
#ifdef CONFIG_BLK_CGROUP
	if (css)
		css_put(css);
#endif
}

/* sysfs. */

SHIM(struct kobject *sagafs_sysfs_root(const char *name), kobject_create_and_add(name, fs_kobj))

static inline int sagafs_add_counter(struct kobject *folder, struct kobj_attribute *counter,
				     const char *name,
				     ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *))
{
	sysfs_attr_init(&counter->attr);
	counter->show = show;
	counter->attr.name = name;
	counter->attr.mode = 0444;
	return sysfs_create_file(folder, &counter->attr);
}


SHIM(ssize_t sagafs_show_number(char *page, u64 number), sysfs_emit(page, "%llu\n", number))

/* Credentials and ACLs. A stored id is as the disk has it, and (u32)-1 if there is none. */

SHIM(u32 sagafs_current_fsuid(void), __kuid_val(current_fsuid()))
SHIM(bool sagafs_has_borrowed_credentials(void), current_cred() != current_real_cred())

/* Whether every id is stored as the kernel has it. This spares an ACL's check many calls. */
SHIM(bool sagafs_is_unmapped(struct mnt_idmap *idmap, const struct inode *inode),
     idmap == &nop_mnt_idmap && i_user_ns(inode) == &init_user_ns)

static inline void sagafs_stored_owner(const struct inode *inode, u32 *uid, u32 *gid)
{
	bool is_unmapped = i_user_ns(inode) == &init_user_ns;

	*uid = is_unmapped ? __kuid_val(inode->i_uid) : i_uid_read(inode);
	*gid = is_unmapped ? __kgid_val(inode->i_gid) : i_gid_read(inode);
}

static __always_inline u32 sagafs_stored_fsuid(struct mnt_idmap *idmap, const struct inode *inode)
{
	if (sagafs_is_unmapped(idmap, inode))
		return __kuid_val(current_fsuid());
	return from_kuid(i_user_ns(inode), mapped_fsuid(idmap, i_user_ns(inode)));
}

static inline bool sagafs_is_in_stored_group(struct mnt_idmap *idmap, const struct inode *inode,
					     u32 gid)
{
	struct user_namespace *users = i_user_ns(inode);
	vfsgid_t group = sagafs_is_unmapped(idmap, inode) ?
		VFSGIDT_INIT(KGIDT_INIT(gid)) : make_vfsgid(idmap, users, make_kgid(users, gid));

	return vfsgid_valid(group) && vfsgid_in_group_p(group);
}

/* The fsgid counts as the first. */
SHIM(size_t sagafs_count_groups(void), current_cred()->group_info->ngroups + 1)

static __always_inline u32 sagafs_stored_group(struct mnt_idmap *idmap, const struct inode *inode,
					       size_t index)
{
	const struct cred *cred = current_cred();
	kgid_t gid = cred->fsgid;

	if (index > (size_t)cred->group_info->ngroups)
		return (u32)-1;
	if (index > 0)
		gid = cred->group_info->gid[index - 1];
	if (sagafs_is_unmapped(idmap, inode))
		return __kgid_val(gid);
	return from_kgid(i_user_ns(inode), from_vfsgid(idmap, i_user_ns(inode), VFSGIDT_INIT(gid)));
}

/* Returns the count of groups, and copies them all if there is room. */
static inline size_t sagafs_copy_stored_ids(struct mnt_idmap *idmap, const struct inode *inode,
					    u32 *uid, u32 *groups, size_t room)
{
	size_t count = sagafs_count_groups();

	*uid = sagafs_stored_fsuid(idmap, inode);
	for (size_t index = 0; count <= room && index < count; index++)
		groups[index] = sagafs_stored_group(idmap, inode, index);
	return count;
}

/* Whether the calling task holds the inode's lock, and holds it alone. */
static inline bool sagafs_holds_lock(struct inode *inode)
{
#ifdef CONFIG_PREEMPT_RT
	return rt_mutex_owner(&inode->i_rwsem.rwbase.rtmutex) == current;
#else
	/* The lowest bit marks a reader, and the next only ends spinning. */
	return (atomic_long_read(&inode->i_rwsem.owner) & ~2UL) == (unsigned long)current;
#endif
}

static inline void sagafs_set_posix_entry(const struct inode *inode, struct posix_acl *acl,
					  size_t index, short tag, u16 permissions, u32 id)
{
	struct posix_acl_entry *entry = &acl->a_entries[index];

	entry->e_tag = tag;
	entry->e_perm = permissions;
	if (tag == ACL_GROUP)
		entry->e_gid = make_kgid(i_user_ns(inode), id);
	else
		entry->e_uid = make_kuid(i_user_ns(inode), id);
}

/* Says whether there is such an entry. */
static inline bool sagafs_posix_entry(const struct inode *inode, const struct posix_acl *acl,
				      size_t index, short *tag, u16 *permissions, u32 *id)
{
	if (!acl || index >= acl->a_count)
		return false;
	*tag = acl->a_entries[index].e_tag;
	*permissions = acl->a_entries[index].e_perm;
	if (*tag == ACL_USER)
		*id = from_kuid(i_user_ns(inode), acl->a_entries[index].e_uid);
	else if (*tag == ACL_GROUP)
		*id = from_kgid(i_user_ns(inode), acl->a_entries[index].e_gid);
	return true;
}

#ifdef CONFIG_KEYS
static inline const u8 *sagafs_key_payload(const struct key *key, const struct key_type *type,
					   size_t *length)
{
	const struct user_key_payload *payload;

	/* A task's cache of its last key goes by the description alone. */
	if (key->type != type || key_validate(key))
		return NULL;
	payload = user_key_payload_rcu(key);
	if (!payload)
		return NULL;
	*length = payload->datalen;
	return payload->data;
}
#endif
