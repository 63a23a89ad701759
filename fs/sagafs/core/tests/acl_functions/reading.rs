//! A second reading of the specification, a step at a time. It shares no code with the core: it
//! has its own entries, with the type numbers of 9.5, and its own encoder.

pub const USER_OBJ: u32 = 0;
pub const GROUP_OBJ: u32 = 1;
pub const OTHER_OBJ: u32 = 2;
pub const USER: u32 = 3;
pub const GROUP: u32 = 4;
pub const MASK_OBJ: u32 = 5;
pub const FOREIGN_USER: u32 = 8;
pub const FOREIGN_GROUP: u32 = 9;
pub const FOREIGN_OTHER: u32 = 10;
pub const EXTENDED: u32 = 12;
pub const ANY_OTHER: u32 = 13;
pub const USER_DELEGATE: u32 = 17;
pub const GROUP_DELEGATE: u32 = 18;
pub const FOREIGN_OTHER_DELEGATE: u32 = 19;
pub const FOREIGN_USER_DELEGATE: u32 = 20;
pub const FOREIGN_GROUP_DELEGATE: u32 = 21;
pub const ANY_OTHER_DELEGATE: u32 = 22;

pub const WITH_ID: [u32; 4] = [USER, GROUP, USER_DELEGATE, GROUP_DELEGATE];
pub const WITH_CELL: [u32; 2] = [FOREIGN_OTHER, FOREIGN_OTHER_DELEGATE];
pub const WITH_BOTH: [u32; 4] =
    [FOREIGN_USER, FOREIGN_GROUP, FOREIGN_USER_DELEGATE, FOREIGN_GROUP_DELEGATE];

const R: u32 = 1;
const W: u32 = 2;
const X: u32 = 4;
const C: u32 = 8;
const I: u32 = 16;
const D: u32 = 32;

pub type Uuid = [u8; 16];

/// The fields that a type lacks are zero.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub kind: u32,
    pub cell: Uuid,
    pub id: u32,
    pub perms: u32,
}

#[derive(Clone, Debug)]
pub struct List {
    pub default_cell: Uuid,
    pub lines: Vec<Line>,
}

#[derive(Clone, Debug)]
pub struct Person {
    pub cell: Uuid,
    pub id: u32,
    pub groups: Vec<u32>,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub initiator: Option<Person>,
    pub delegates: Vec<Person>,
}

/// An object that had `list` set on it, and was then given `mode`.
#[derive(Clone, Debug)]
pub struct Object {
    pub local_cell: Uuid,
    pub administrators: Option<u32>,
    pub list: Option<List>,
    pub owner: (Uuid, u32),
    pub group: (Uuid, u32),
    pub mode: u16,
    pub directory: bool,
}

impl List {
    /// 12.8.
    pub fn external(&self) -> Vec<u8> {
        let mut bytes = b"\xd0\x76\xc5\x32\x0a\x1d\x11\xca\x95\x3d\x02\x60\x2e\xa9\x6e\0".to_vec();
        bytes.extend(self.default_cell);
        bytes.extend((self.lines.len() as u32).to_be_bytes());
        for (position, line) in self.lines.iter().enumerate() {
            bytes.extend(line.perms.to_be_bytes());
            bytes.extend(line.kind.to_be_bytes());
            if WITH_ID.contains(&line.kind) || WITH_BOTH.contains(&line.kind) {
                bytes.extend(line.id.to_be_bytes());
                bytes.extend([position as u8; 12]);
            }
            if WITH_CELL.contains(&line.kind) || WITH_BOTH.contains(&line.kind) {
                bytes.extend(line.cell);
            }
            if line.kind == EXTENDED {
                bytes.extend([9; 24]);
                bytes.extend(b"\0\0\0\x05hello\0\0\0");
            }
        }
        bytes
    }

    fn perms(&self, kind: u32, cell: Uuid, id: u32) -> Option<u32> {
        let wanted = |line: &&Line| line.kind == kind && line.cell == cell && line.id == id;
        self.lines.iter().find(wanted).map(|line| line.perms)
    }

    fn simple(&self, kind: u32) -> Option<u32> {
        self.perms(kind, [0; 16], 0)
    }
}

impl Object {
    /// 12.10 if there is no ACL, and then 8.6.
    fn synchronised(&self) -> List {
        let line = |kind, perms| Line { kind, cell: [0; 16], id: 0, perms };
        let lines = vec![line(USER_OBJ, C), line(GROUP_OBJ, 0), line(OTHER_OBJ, 0)];
        let mut list = self.list.clone().unwrap_or(List { default_cell: self.local_cell, lines });
        let middle = if list.simple(MASK_OBJ).is_some() { MASK_OBJ } else { GROUP_OBJ };
        for (kind, unit) in [(USER_OBJ, 0o100), (middle, 0o10), (OTHER_OBJ, 0o1)] {
            let perms = &mut list.lines.iter_mut().find(|line| line.kind == kind).unwrap().perms;
            let all_or_none = [0, W | I | D].contains(&(*perms & (W | I | D)));
            let write = if self.directory && all_or_none { W | I | D } else { W };
            for (bit, rights) in [(4 * unit, R), (2 * unit, write), (unit, X)] {
                *perms = if self.mode & bit != 0 { *perms | rights } else { *perms & !rights };
            }
        }
        list
    }

    /// 8.7, with the groups united as in 12.17.
    fn initiator(&self, list: &List, who: &Person) -> u32 {
        let mask = list.simple(MASK_OBJ).unwrap_or(!0);
        let at_home = who.cell == list.default_cell;
        // Step 1.
        if (who.cell, who.id) == self.owner {
            return list.simple(USER_OBJ).unwrap();
        }
        for line in &list.lines {
            let cell_matches = match line.kind {
                USER => at_home,
                FOREIGN_USER => line.cell == who.cell,
                _ => false,
            };
            if cell_matches && line.id == who.id {
                return line.perms & mask;
            }
        }
        // Steps 2 and 3.
        if let Some(perms) = self.groups(list, who, &[GROUP], &[FOREIGN_GROUP]) {
            return perms & mask;
        }
        // Step 4.
        if at_home {
            return list.simple(OTHER_OBJ).unwrap();
        }
        // Step 5.
        if let Some(perms) = list.perms(FOREIGN_OTHER, who.cell, 0) {
            return perms & mask;
        }
        // Steps 6 and 7.
        list.simple(ANY_OTHER).unwrap_or(0) & mask
    }

    /// 8.8.
    fn delegate(&self, list: &List, who: &Person) -> u32 {
        let mask = list.simple(MASK_OBJ).unwrap_or(!0);
        let at_home = who.cell == list.default_cell;
        // Step 1.
        if (who.cell, who.id) == self.owner {
            return list.simple(USER_OBJ).unwrap();
        }
        // Step 2.
        let users = [
            list.perms(USER, [0; 16], who.id).filter(|_| at_home),
            list.perms(USER_DELEGATE, [0; 16], who.id).filter(|_| at_home),
            list.perms(FOREIGN_USER, who.cell, who.id),
            list.perms(FOREIGN_USER_DELEGATE, who.cell, who.id),
        ];
        if let Some(perms) = users.into_iter().flatten().next() {
            return perms & mask;
        }
        // Step 3.
        let foreign = [FOREIGN_GROUP, FOREIGN_GROUP_DELEGATE];
        if let Some(perms) = self.groups(list, who, &[GROUP, GROUP_DELEGATE], &foreign) {
            return perms & mask;
        }
        // Step 4.
        if at_home {
            return list.simple(OTHER_OBJ).unwrap();
        }
        // Steps 5, 6 and 7.
        let others = [
            list.perms(FOREIGN_OTHER, who.cell, 0),
            list.perms(FOREIGN_OTHER_DELEGATE, who.cell, 0),
            list.simple(ANY_OTHER),
            list.simple(ANY_OTHER_DELEGATE),
        ];
        others.into_iter().flatten().next().unwrap_or(0) & mask
    }

    fn groups(&self, list: &List, who: &Person, local: &[u32], foreign: &[u32]) -> Option<u32> {
        let mut matched = Vec::new();
        for &gid in &who.groups {
            if (who.cell, gid) == self.group {
                matched.extend(list.simple(GROUP_OBJ));
            }
            for line in list.lines.iter().filter(|line| line.id == gid) {
                if (local.contains(&line.kind) && who.cell == list.default_cell)
                    || (foreign.contains(&line.kind) && who.cell == line.cell)
                {
                    matched.push(line.perms);
                }
            }
        }
        matched.into_iter().reduce(|all, perms| all | perms)
    }

    /// Step n of 12.16.2.
    fn as_administrator(&self, who: &Person) -> u32 {
        match self.administrators {
            Some(gid) if who.cell == self.local_cell && who.groups.contains(&gid) => C,
            _ => 0,
        }
    }

    pub fn rights(&self, request: &Request) -> u32 {
        let list = self.synchronised();
        let mut perms = match &request.initiator {
            Some(who) => self.initiator(&list, who) | self.as_administrator(who),
            // 8.2.3.
            None => list.simple(ANY_OTHER).unwrap_or(0) & list.simple(MASK_OBJ).unwrap_or(!0),
        };
        for who in &request.delegates {
            perms &= self.delegate(&list, who) | self.as_administrator(who);
        }
        // Step m of 12.16.2, and execute is needed too.
        if !self.directory || perms & W == 0 || perms & X == 0 {
            perms &= !(I | D);
        }
        perms & (R | W | X | C | I | D)
    }
}
