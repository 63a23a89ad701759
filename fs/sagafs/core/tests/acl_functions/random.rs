//! Seeded ACLs and identities, from so few cells and ids that they often meet.

use super::reading::*;
use super::text::{AWAY, FAR, HOME};
use fastrand::Rng;
use sagafs_core::acl::{Access, Acl, Cell, Identity, Party, Principal, Rights};

pub const IDS: u32 = 5;

pub fn cell(rng: &mut Rng) -> Uuid {
    [HOME, HOME, HOME, AWAY, AWAY, FAR][rng.usize(..6)].0
}

fn perms(rng: &mut Rng) -> u32 {
    match rng.u8(..8) {
        0 => rng.u32(..),
        1 | 2 => rng.u32(..64) | 0x36,
        3 | 4 => rng.u32(..8) & 5,
        _ => rng.u32(..64),
    }
}

pub fn list(rng: &mut Rng) -> List {
    let default_cell = if rng.u8(..4) == 0 { cell(rng) } else { HOME.0 };
    let mut kinds = vec![USER_OBJ, GROUP_OBJ, OTHER_OBJ];
    if rng.u8(..6) != 0 {
        kinds.push(MASK_OBJ);
        let longest = [3, 8, 60][rng.usize(..3)];
        for _ in 0..rng.usize(..longest) {
            kinds.push(if rng.bool() { rng.u32(USER..=GROUP) } else { rng.u32(8..=22) });
        }
    }
    let mut lines: Vec<Line> = Vec::new();
    for kind in kinds.into_iter().filter(|&kind| kind != 11) {
        let both = WITH_BOTH.contains(&kind);
        let cell = if both || WITH_CELL.contains(&kind) { cell(rng) } else { [0; 16] };
        let id = if both || WITH_ID.contains(&kind) { rng.u32(..IDS) } else { 0 };
        let twin = lines.iter().any(|line| (line.kind, line.cell, line.id) == (kind, cell, id));
        if !(twin || both && cell == default_cell) {
            let control = if kind == USER_OBJ { 8 } else { 0 };
            lines.push(Line { kind, cell, id, perms: perms(rng) | control });
        }
    }
    rng.shuffle(&mut lines);
    List { default_cell, lines }
}

pub fn acl(rng: &mut Rng) -> Acl {
    Acl::decode(&list(rng).external()).unwrap()
}

pub fn person(rng: &mut Rng) -> Person {
    let groups = (0..rng.usize(..4)).map(|_| rng.u32(..=IDS)).collect();
    Person { cell: cell(rng), id: rng.u32(..=IDS), groups }
}

pub fn request(rng: &mut Rng) -> Request {
    let delegates = (0..[0, 0, 1, 1, 3][rng.usize(..5)]).map(|_| person(rng)).collect();
    Request { initiator: (rng.u8(..10) != 0).then(|| person(rng)), delegates }
}

fn party(who: &Person) -> Party<'_> {
    Party { principal: Principal { cell: Cell(who.cell), id: who.id }, groups: &who.groups }
}

/// What the core grants.
pub fn granted(access: &Access<'_>, request: &Request) -> Rights {
    let delegates: Vec<_> = request.delegates.iter().map(party).collect();
    let bytes = Identity::encode(request.initiator.as_ref().map(party), &delegates).unwrap();
    access.rights_of(&Identity::decode(&bytes).unwrap())
}
