// SPDX-License-Identifier: GPL-2.0

//! What sysfs shows of an aggregate.

use crate::core::sys::Shared;
use crate::core::Aggregate;
use crate::linux::sysfs::Counter;
use crate::vfs::BLOCK;

pub(crate) const ALL: &[Counter<Shared<Aggregate>>] = &[
    (c"capacity_bytes", |it| it.space.capacity().total_blocks * BLOCK),
    (c"free_bytes", |it| it.space.capacity().free_blocks * BLOCK),
    (c"cached_nodes", |it| it.space.cached_nodes()),
    (c"user_bytes", |it| it.volume.statistics().user_bytes),
    (c"written_bytes", |it| it.volume.statistics().written_blocks.saturating_mul(BLOCK)),
    (c"moved_bytes", |it| it.volume.statistics().moved_blocks.saturating_mul(BLOCK)),
    (c"cleaned_segments", |it| it.volume.statistics().cleaned_segments),
    (c"commits", |it| it.volume.statistics().commits),
    (c"read_errors", |it| it.volume.statistics().read_errors),
    (c"write_errors", |it| it.volume.statistics().write_errors),
    (c"checksum_errors", |it| it.volume.statistics().checksum_errors),
    (c"lost_writes", |it| it.volume.statistics().lost_writes),
    (c"dropped_changes", |it| it.volume.statistics().dropped_changes),
];
