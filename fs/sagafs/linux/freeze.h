/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Freezing several superblocks as one. bindings.h includes this.
 *
 * freeze_super() takes one superblock through all the levels. But a write to one fileset can fault,
 * and so wait for a task whose store to a mapping of another fileset is held up. So here every
 * superblock passes a level before any enters the next. The result is the state that freeze_super()
 * leaves, and thaw_super() ends it.
 */

/* It nests with a user's fsfreeze, and that user's thaw does not end it. */
#define SAGAFS_DEVICE_FREEZE (FREEZE_HOLDER_KERNEL | FREEZE_MAY_NEST)

struct sagafs_member {
	struct list_head link;
	/* It has an active reference. */
	struct super_block *sb;
	/* The level that this freeze has brought it to. */
	int level;
};

static inline int sagafs_enlist(struct super_block *sb, void *members)
{
	struct sagafs_member *member = kzalloc(sizeof(*member), GFP_KERNEL);

	if (!member)
		return -ENOMEM;
	atomic_inc(&sb->s_active);
	member->sb = sb;
	list_add_tail(&member->link, members);
	return 0;
}

static inline void sagafs_dismiss(struct list_head *members)
{
	struct sagafs_member *member, *next;

	list_for_each_entry_safe(member, next, members, link) {
		deactivate_super(member->sb);
		kfree(member);
	}
}

/* Another task may reopen the level, so lockdep is not told that this one holds it. */
static inline void sagafs_close_level(struct super_block *sb, int level)
{
	percpu_down_write(&sb->s_writers.rw_sem[level - 1]);
	percpu_rwsem_release(&sb->s_writers.rw_sem[level - 1], _THIS_IP_);
}

static inline void sagafs_reopen_level(struct super_block *sb, int level)
{
	percpu_rwsem_acquire(&sb->s_writers.rw_sem[level - 1], false, _THIS_IP_);
	percpu_up_write(&sb->s_writers.rw_sem[level - 1]);
}

/* The caller holds s_umount for writing. */
static inline void sagafs_set_level(struct sagafs_member *member, int level)
{
	member->level = level;
	member->sb->s_writers.frozen = level;
	smp_mb();
	wake_up_var(&member->sb->s_writers.frozen);
}

struct sagafs_drain {
	struct delayed_work relief;
	/* The members that have no writers left, and admit none. */
	struct list_head drained;
};

static inline void sagafs_relieve(struct work_struct *work)
{
	struct sagafs_drain *drain = container_of(work, struct sagafs_drain, relief.work);
	struct sagafs_member *member;

	list_for_each_entry(member, &drain->drained, link)
		sagafs_reopen_level(member->sb, SB_FREEZE_WRITE);
}

/*
 * Ends the writes to all members. A write to one can need a write to another, through a pipe or a
 * loop device. So when one member is slow to drain, those before it are reopened, and are drained
 * again after it. The patience doubles each time, so writes that are merely long end the loop too.
 */
static inline void sagafs_drain_writers(struct list_head *members)
{
	unsigned long patience = HZ;
	struct sagafs_drain drain;

	INIT_DELAYED_WORK_ONSTACK(&drain.relief, sagafs_relieve);
	INIT_LIST_HEAD(&drain.drained);
	while (!list_empty(members)) {
		struct sagafs_member *member = list_first_entry(members, struct sagafs_member, link);

		queue_delayed_work(system_dfl_long_wq, &drain.relief, patience);
		sagafs_close_level(member->sb, SB_FREEZE_WRITE);
		if (!cancel_delayed_work_sync(&drain.relief)) {
			list_splice_init(&drain.drained, members);
			patience = min(2 * patience, 60UL * HZ);
		}
		list_move_tail(&member->link, &drain.drained);
	}
	list_splice(&drain.drained, members);
	destroy_delayed_work_on_stack(&drain.relief);
}

static inline int sagafs_finish_freeze(struct sagafs_member *member)
{
	struct super_block *sb = member->sb;
	int error;

	guard(rwsem_write)(&sb->s_umount);
	error = sync_filesystem(sb);
	if (error)
		return error;
	sagafs_set_level(member, SB_FREEZE_FS);
	sagafs_close_level(sb, SB_FREEZE_FS);
	error = sb->s_op->freeze_fs(sb);
	if (error)
		return error;
	/* thaw_super() takes both back. */
	atomic_inc(&sb->s_active);
	sb->s_writers.freeze_kcount++;
	sagafs_set_level(member, SB_FREEZE_COMPLETE);
	return 0;
}

static inline void sagafs_undo_freeze(struct sagafs_member *member)
{
	if (member->level == SB_FREEZE_COMPLETE) {
		thaw_super(member->sb, SAGAFS_DEVICE_FREEZE, NULL);
	} else if (member->level != SB_UNFROZEN) {
		guard(rwsem_write)(&member->sb->s_umount);
		for (int level = member->level; level > SB_UNFROZEN; level--)
			sagafs_reopen_level(member->sb, level);
		sagafs_set_level(member, SB_UNFROZEN);
	}
}

/* Freezes all the members, or none. */
static inline int sagafs_freeze_together(struct list_head *members)
{
	struct sagafs_member *member, *next;
	LIST_HEAD(running);
	int error = 0;

	list_for_each_entry_safe(member, next, members, link) {
		guard(rwsem_write)(&member->sb->s_umount);
		if (member->sb->s_writers.frozen == SB_UNFROZEN && !sb_rdonly(member->sb)) {
			sagafs_set_level(member, SB_FREEZE_WRITE);
			list_move_tail(&member->link, &running);
		}
	}
	sagafs_drain_writers(&running);

	/* These were read-only or frozen. Until now, a user could thaw one to let a writer finish. */
	list_for_each_entry(member, members, link) {
		error = error ?: freeze_super(member->sb, SAGAFS_DEVICE_FREEZE, NULL);
		if (!error)
			member->level = SB_FREEZE_COMPLETE;
	}
	list_for_each_entry(member, &running, link) {
		guard(rwsem_write)(&member->sb->s_umount);
		sagafs_set_level(member, SB_FREEZE_PAGEFAULT);
		sagafs_close_level(member->sb, SB_FREEZE_PAGEFAULT);
	}
	list_for_each_entry(member, &running, link)
		error = error ?: sagafs_finish_freeze(member);

	list_splice(&running, members);
	if (error)
		list_for_each_entry(member, members, link)
			sagafs_undo_freeze(member);
	return error;
}
