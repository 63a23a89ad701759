//! See `sagafs_sim::fuzz::acl`.

#![no_main]

use sagafs_fuzz as _;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    sagafs_sim::fuzz::acl(input);
});
