/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The module as the holder of its devices: it passes the block layer's freeze, sync and removal on
 * to every superblock of a device. The VFS's own holder tells only one superblock in Linux 7.2, and
 * in 7.3 freezes them in an order that can deadlock. bindings.h includes this.
 */

#include <linux/module.h>
#include <linux/rcupdate.h>
#include <linux/xarray.h>

/* The superblocks, by device and then by their own number. Each leaves before it is freed. */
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

/* Calls `visit` on the device's mounted superblocks, until it fails. */
static inline int sagafs_visit_claimants(struct block_device *bdev,
					 int (*visit)(struct super_block *, void *), void *context)
{
	unsigned long index = sagafs_claimant_index(bdev, 0);
	unsigned long last = sagafs_claimant_index(bdev, U32_MAX);
	struct super_block *sb;
	int error = 0;

	for (; !error && index <= last && (sb = sagafs_hold_claimant(&index, last)); index++) {
		bool is_mounted;

		/* A mount holds this lock until it has succeeded or failed. */
		scoped_guard(rwsem_read, &sb->s_umount)
			is_mounted = sb->s_flags & SB_BORN;
		if (is_mounted)
			error = visit(sb, context);
		deactivate_super(sb);
	}
	return error;
}

/* Starts to answer the block layer. Once its lock is dropped, the device's last mount may end. */
static inline void sagafs_begin_holder_call(struct block_device *bdev)
{
	__module_get(THIS_MODULE);
	mutex_unlock(&bdev->bd_holder_lock);
}

/* A call that has put the module's last reference is still running the module's code. */
static inline void sagafs_wait_for_holder_calls(void)
{
	synchronize_rcu_tasks();
}

static inline int sagafs_freeze_device(struct block_device *bdev)
{
	LIST_HEAD(members);
	int error;

	sagafs_begin_holder_call(bdev);
	error = sagafs_visit_claimants(bdev, sagafs_enlist, &members);
	if (!error)
		error = sagafs_freeze_together(&members);
	sagafs_dismiss(&members);
	module_put(THIS_MODULE);
	return error;
}

static inline int sagafs_thaw_one(struct super_block *sb, void *unused)
{
	thaw_super(sb, SAGAFS_DEVICE_FREEZE, NULL);
	return 0;
}

static inline int sagafs_thaw_device(struct block_device *bdev)
{
	sagafs_begin_holder_call(bdev);
	sagafs_visit_claimants(bdev, sagafs_thaw_one, NULL);
	module_put(THIS_MODULE);
	return 0;
}

static inline int sagafs_sync_one(struct super_block *sb, void *unused)
{
	guard(rwsem_read)(&sb->s_umount);
	sync_filesystem(sb);
	return 0;
}

static inline void sagafs_sync_device(struct block_device *bdev)
{
	sagafs_begin_holder_call(bdev);
	sagafs_visit_claimants(bdev, sagafs_sync_one, NULL);
	module_put(THIS_MODULE);
}

static inline int sagafs_abandon_one(struct super_block *sb, void *unused)
{
	guard(rwsem_read)(&sb->s_umount);
	shrink_dcache_sb(sb);
	evict_inodes(sb);
	sb->s_op->shutdown(sb);
	return 0;
}

static inline void sagafs_lose_device(struct block_device *bdev, bool surprise)
{
	sagafs_begin_holder_call(bdev);
	/* To shut one fileset down stops the aggregate, so all are synced first. */
	if (!surprise)
		sagafs_visit_claimants(bdev, sagafs_sync_one, NULL);
	sagafs_visit_claimants(bdev, sagafs_abandon_one, NULL);
	module_put(THIS_MODULE);
}

static const struct blk_holder_ops sagafs_holder_ops = {
	.freeze = sagafs_freeze_device,
	.thaw = sagafs_thaw_device,
	.sync = sagafs_sync_device,
	.mark_dead = sagafs_lose_device,
};

/* All claims have the same holder, so they admit each other and nothing else. */
static inline struct file *sagafs_claim_device(dev_t number, blk_mode_t mode)
{
	return bdev_file_open_by_dev(number, mode, &sagafs_claimants, &sagafs_holder_ops);
}

/* Opens a device without being in anybody's way. */
static inline struct file *sagafs_open_unclaimed(dev_t number)
{
	return bdev_file_open_by_dev(number, BLK_OPEN_READ, NULL, NULL);
}

/* It is so from the start of a freeze to the end of the thaw. */
static inline bool sagafs_is_device_frozen(struct block_device *bdev)
{
	return atomic_read(&bdev->bd_fsfreeze_count) > 0;
}

/* Says whether the wait ended by a thaw, and not by a fatal signal. */
static inline bool sagafs_wait_for_thaw(struct block_device *bdev)
{
	/* The block layer ends a freeze only after it has told the holder, if there is one yet. */
	while (sagafs_is_device_frozen(bdev) && !fatal_signal_pending(current))
		schedule_timeout_killable(HZ / 20);
	return !fatal_signal_pending(current);
}

/* Fails with -EAGAIN if a freeze may have missed the superblock, which then must not be mounted. */
static inline int sagafs_add_claimant(struct super_block *sb)
{
	unsigned long index = sagafs_claimant_index(sb->s_bdev, sb->s_dev);
	int error = xa_err(xa_store(&sagafs_claimants, index, sb, GFP_KERNEL));

	/* A freeze counts itself and then looks here, so one of the two sees the other. */
	smp_mb();
	return error ?: sagafs_is_device_frozen(sb->s_bdev) ? -EAGAIN : 0;
}

static inline void sagafs_remove_claimant(struct super_block *sb)
{
	/* A dead superblock's number may be another's by now. */
	xa_cmpxchg(&sagafs_claimants, sagafs_claimant_index(sb->s_bdev, sb->s_dev), sb, NULL, 0);
}
