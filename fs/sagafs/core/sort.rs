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

#[cfg(test)]
mod tests {
    use super::sort_by_key;
    use std::vec::Vec;

    fn check(mut items: Vec<u64>) {
        let mut expected = items.clone();
        expected.sort();
        sort_by_key(&mut items, |&item| item);
        assert_eq!(items, expected);
    }

    #[test]
    fn it_sorts_every_short_sequence_and_a_long_one() {
        for length in 0..=6 {
            for digits in 0..6u64.pow(length) {
                check((0..length).map(|at| digits / 6u64.pow(at) % 6).collect());
            }
        }
        check((0..10_000).map(|at| at * 7919 % 4999).collect());
    }
}
