//! Sorting in place. The library's sort does not pass the kernel's check of stack frames.

use crate::core::sys;

/// Sorts `items` by `key`, as a heap.
pub fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    if items.is_sorted_by_key(&key) {
        return;
    }
    for top in (0..items.len() / 2).rev() {
        sink(items, top, &key);
    }
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sink(&mut items[..end], 0, &key);
        if end % 4096 == 0 {
            sys::relax();
        }
    }
}

fn sink<T, K: Ord>(heap: &mut [T], mut at: usize, key: &impl Fn(&T) -> K) {
    loop {
        let mut child = 2 * at + 1;
        if child + 1 < heap.len() && key(&heap[child]) < key(&heap[child + 1]) {
            child += 1;
        }
        if child >= heap.len() || key(&heap[at]) >= key(&heap[child]) {
            return;
        }
        heap.swap(at, child);
        at = child;
    }
}
