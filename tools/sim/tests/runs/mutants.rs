//! `make test-mutants` is slow, so this keeps its list from going stale.

#[path = "../../src/mutants/list.rs"]
mod list;

use std::collections::BTreeMap;
use std::path::Path;

#[test]
fn each_mutant_can_be_planted() {
    let core = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fs/sagafs/core");
    let mut texts = BTreeMap::new();
    for mutant in list::MUTANTS {
        let read = || std::fs::read_to_string(core.join(mutant.file)).unwrap();
        let text = texts.entry(mutant.file).or_insert_with(read);
        mutant.plant(text).unwrap();
        assert_eq!(text.matches(&format!("is_mutant({:?})", mutant.name)).count(), 1);
    }
}
