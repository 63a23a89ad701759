/* SPDX-License-Identifier: GPL-2.0 */
/* What Linux 7.2 lacks of the C interfaces of 7.3. bindings.h includes this. */

#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 2, 0)
#error "sagafs needs Linux 7.2 or later"
#elif LINUX_VERSION_CODE < KERNEL_VERSION(7, 3, 0)

#include <linux/module.h>
#include <linux/rcupdate.h>
#include <linux/xarray.h>

/*
 * In 7.2 the block layer tells only one superblock of a device's freeze, sync or removal. So the
 * module is the device's holder itself, and passes each on to all the superblocks here. They are
 * indexed by device, then by their own number. Each leaves before it is freed.
 */
static DEFINE_XARRAY(sagafs_claimants);

static inline unsigned long sagafs_claimant_index(struct block_device *bdev, dev_t number)
{
	return (unsigned long)bdev->bd_dev << 32 | number;
}

/* An active reference to the first superblock from `*index` to `last`. It waits for an unmount. */
static inline struct super_block *sagafs_hold_claimant(unsigned long *index, unsigned long last)
{
	for (;; msleep(10)) {
		struct super_block *sb;
		bool is_leaving;

		xa_lock(&sagafs_claimants);
		sb = xa_find(&sagafs_claimants, index, last, XA_PRESENT);
		is_leaving = sb && !atomic_inc_not_zero(&sb->s_active);
		xa_unlock(&sagafs_claimants);
		if (!is_leaving)
			return sb;
	}
}

/*
 * Calls `visit` on the device's mounted superblocks whose numbers are below `*end`. If it fails,
 * the walk stops, and `*end` is that superblock's number.
 */
static inline int sagafs_visit_claimants(struct block_device *bdev, dev_t *end,
					 int (*visit)(struct super_block *))
{
	unsigned long index = sagafs_claimant_index(bdev, 0);
	unsigned long last = sagafs_claimant_index(bdev, *end) - 1;
	struct super_block *sb;

	for (; index <= last && (sb = sagafs_hold_claimant(&index, last)); index++) {
		bool is_mounted;
		int error;

		/* A mount holds this lock until it has succeeded or failed. */
		scoped_guard(rwsem_read, &sb->s_umount)
			is_mounted = sb->s_flags & SB_BORN;
		error = is_mounted ? visit(sb) : 0;
		deactivate_super(sb);
		if (error) {
			*end = (dev_t)index;
			return error;
		}
	}
	return 0;
}

/* Answers a call of the block layer. If a `visit` fails, `undo` reverses those before it. */
static inline int sagafs_pass_on(struct block_device *bdev, int (*visit)(struct super_block *),
				 int (*undo)(struct super_block *))
{
	dev_t end = U32_MAX;
	int error;

	/* Once the lock is dropped, the device's last mount may end. */
	__module_get(THIS_MODULE);
	mutex_unlock(&bdev->bd_holder_lock);
	error = sagafs_visit_claimants(bdev, &end, visit);
	if (error && undo)
		sagafs_visit_claimants(bdev, &end, undo);
	module_put(THIS_MODULE);
	return error;
}

static inline int sagafs_freeze_one(struct super_block *sb)
{
	return freeze_super(sb, FREEZE_MAY_NEST | FREEZE_HOLDER_USERSPACE, NULL);
}

/* A user may have thawed this one already, which must not keep the rest frozen. */
static inline int sagafs_thaw_one(struct super_block *sb)
{
	thaw_super(sb, FREEZE_MAY_NEST | FREEZE_HOLDER_USERSPACE, NULL);
	return 0;
}

static inline int sagafs_sync_one(struct super_block *sb)
{
	guard(rwsem_read)(&sb->s_umount);
	sync_filesystem(sb);
	return 0;
}

static inline int sagafs_abandon_one(struct super_block *sb)
{
	guard(rwsem_read)(&sb->s_umount);
	shrink_dcache_sb(sb);
	evict_inodes(sb);
	sb->s_op->shutdown(sb);
	return 0;
}

static inline int sagafs_freeze_device(struct block_device *bdev)
{
	return sagafs_pass_on(bdev, sagafs_freeze_one, sagafs_thaw_one);
}

static inline int sagafs_thaw_device(struct block_device *bdev)
{
	return sagafs_pass_on(bdev, sagafs_thaw_one, NULL);
}

static inline void sagafs_sync_device(struct block_device *bdev)
{
	sagafs_pass_on(bdev, sagafs_sync_one, NULL);
}

static inline void sagafs_lose_device(struct block_device *bdev, bool surprise)
{
	__module_get(THIS_MODULE);
	/* To shut one fileset down stops the aggregate, so all are synced first. */
	if (!surprise) {
		sagafs_sync_device(bdev);
		mutex_lock(&bdev->bd_holder_lock);
	}
	sagafs_pass_on(bdev, sagafs_abandon_one, NULL);
	module_put(THIS_MODULE);
}

/* A call that has put the module's last reference is still running the module's code. */
static inline void sagafs_outlast_holder_calls(void)
{
	synchronize_rcu_tasks();
}

static const struct blk_holder_ops sagafs_holder_ops = {
	.freeze = sagafs_freeze_device,
	.thaw = sagafs_thaw_device,
	.sync = sagafs_sync_device,
	.mark_dead = sagafs_lose_device,
};

static inline void fs_bdev_unregister(struct file *claim, struct super_block *sb)
{
	unsigned long index = sagafs_claimant_index(file_bdev(claim), sb->s_dev);

	/* A dead superblock's number may be another's by now. */
	xa_cmpxchg(&sagafs_claimants, index, sb, NULL, 0);
}

static inline void fs_bdev_file_release(struct file *claim, struct super_block *sb)
{
	fs_bdev_unregister(claim, sb);
	bdev_fput(claim);
}

static inline struct file *fs_bdev_file_open_by_dev(dev_t number, blk_mode_t mode, void *holder,
						    struct super_block *sb)
{
	struct file *claim = bdev_file_open_by_dev(number, mode, holder, &sagafs_holder_ops);
	unsigned long index;
	int error;

	if (IS_ERR(claim))
		return claim;
	index = sagafs_claimant_index(file_bdev(claim), sb->s_dev);
	error = xa_err(xa_store(&sagafs_claimants, index, sb, GFP_KERNEL));
	/* A freeze counts itself and then looks here, so one of the two sees the other. */
	smp_mb();
	if (!error && atomic_read(&file_bdev(claim)->bd_fsfreeze_count) > 0)
		error = -EBUSY;
	if (!error)
		return claim;
	fs_bdev_file_release(claim, sb);
	return ERR_PTR(error);
}

#endif
