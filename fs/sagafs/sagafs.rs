// SPDX-License-Identifier: GPL-2.0

//! sagafs: many filesets in one log-structured aggregate.

mod linux;

use kernel::prelude::*;

module! {
    type: Sagafs,
    name: "sagafs",
    description: "Log-structured filesystem with filesets",
    license: "GPL",
}

struct Sagafs;

impl kernel::Module for Sagafs {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        pr_info!("loaded, with pages of {} bytes\n", linux::page_size());
        Ok(Self)
    }
}
