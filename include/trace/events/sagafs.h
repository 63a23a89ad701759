/* SPDX-License-Identifier: GPL-2.0 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM sagafs

#if !defined(_TRACE_SAGAFS_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_SAGAFS_H

#include <linux/blk_types.h>
#include <linux/tracepoint.h>

/* The numbers are those of the enums in fs/sagafs/core/sys. */

TRACE_EVENT(sagafs_commit,
	TP_PROTO(struct block_device *bdev, u64 bytes, u64 records, bool barrier),
	TP_ARGS(bdev, bytes, records, barrier),
	TP_STRUCT__entry(__field(dev_t, dev) __field(u64, bytes) __field(u64, records)
			 __field(bool, barrier)),
	TP_fast_assign(
		__entry->dev = bdev->bd_dev;
		__entry->bytes = bytes;
		__entry->records = records;
		__entry->barrier = barrier;
	),
	TP_printk("dev %d:%d bytes %llu records %llu barrier %d", MAJOR(__entry->dev),
		  MINOR(__entry->dev), __entry->bytes, __entry->records, __entry->barrier)
);

TRACE_EVENT(sagafs_checkpoint,
	TP_PROTO(struct block_device *bdev, u8 step, u64 dirty_bytes),
	TP_ARGS(bdev, step, dirty_bytes),
	TP_STRUCT__entry(__field(dev_t, dev) __field(u8, step) __field(u64, dirty_bytes)),
	TP_fast_assign(
		__entry->dev = bdev->bd_dev;
		__entry->step = step;
		__entry->dirty_bytes = dirty_bytes;
	),
	TP_printk("dev %d:%d step %s dirty_bytes %llu", MAJOR(__entry->dev), MINOR(__entry->dev),
		  __print_symbolic(__entry->step, { 0, "start" }, { 1, "hold" }, { 2, "release" },
				   { 3, "durable" }),
		  __entry->dirty_bytes)
);

TRACE_EVENT(sagafs_clean,
	TP_PROTO(struct block_device *bdev, u64 segments, u64 moved_blocks),
	TP_ARGS(bdev, segments, moved_blocks),
	TP_STRUCT__entry(__field(dev_t, dev) __field(u64, segments) __field(u64, moved_blocks)),
	TP_fast_assign(
		__entry->dev = bdev->bd_dev;
		__entry->segments = segments;
		__entry->moved_blocks = moved_blocks;
	),
	TP_printk("dev %d:%d segments %llu moved_blocks %llu", MAJOR(__entry->dev),
		  MINOR(__entry->dev), __entry->segments, __entry->moved_blocks)
);

TRACE_EVENT(sagafs_reserve,
	TP_PROTO(struct block_device *bdev, u64 blocks, bool granted),
	TP_ARGS(bdev, blocks, granted),
	TP_STRUCT__entry(__field(dev_t, dev) __field(u64, blocks) __field(bool, granted)),
	TP_fast_assign(
		__entry->dev = bdev->bd_dev;
		__entry->blocks = blocks;
		__entry->granted = granted;
	),
	TP_printk("dev %d:%d blocks %llu granted %d", MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->blocks, __entry->granted)
);

TRACE_EVENT(sagafs_io_error,
	TP_PROTO(struct block_device *bdev, u8 request, u64 block, u8 fault),
	TP_ARGS(bdev, request, block, fault),
	TP_STRUCT__entry(__field(dev_t, dev) __field(u8, request) __field(u64, block)
			 __field(u8, fault)),
	TP_fast_assign(
		__entry->dev = bdev->bd_dev;
		__entry->request = request;
		__entry->block = block;
		__entry->fault = fault;
	),
	TP_printk("dev %d:%d %s block %llu fault %s", MAJOR(__entry->dev), MINOR(__entry->dev),
		  __print_symbolic(__entry->request, { 0, "read" }, { 1, "write" }, { 2, "flush" }),
		  __entry->block,
		  __print_symbolic(__entry->fault, { 0, "full" }, { 1, "away" }, { 2, "media" }))
);

#endif

#include <trace/define_trace.h>
