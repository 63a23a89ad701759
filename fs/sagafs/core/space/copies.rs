//! Checking both copies of the superblock and of the catalog's nodes.

use super::catalog::CatalogNodes;
use super::{Space, Upkeep};
use crate::core::format::{Key, NodePointer, Place, Superblock};
use crate::core::sys::{Buffer, Severity, Vec};
use crate::core::tree::Tree;
use crate::core::{Error, Result};

/// What reading both copies of some catalog nodes showed.
#[derive(Default)]
pub struct Copies {
    /// How many blocks passed verification.
    pub verified_blocks: u64,
    /// A copy that is bad.
    pub bad: Option<Place>,
    /// The other copy of `bad` is bad too.
    pub lost: bool,
}

impl Space {
    /// Reads both copies of the newest superblock.
    pub fn check_superblock(&self, upkeep: &Upkeep) -> Result<Copies> {
        let mut buffer = Buffer::zeroed(1)?;
        let mut copies = Copies::default();
        for place in Superblock::places(upkeep.slot) {
            let read = self.volume.read(place, &mut buffer, 0..1);
            match read.and_then(|()| Superblock::decode(&buffer)) {
                Ok(found) if found.generation == self.map.read().durable => {
                    copies.verified_blocks += 1
                }
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                _ => copies.bad = Some(place),
            }
        }
        Ok(copies)
    }

    /// Reads both copies of the nodes on the path to `key`, in the registry or else in the map, and
    /// moves `key` to the next leaf. After the last leaf, `key` is empty.
    pub fn check_catalog(&self, registry: Option<&Tree>, key: &mut Key) -> Result<Copies> {
        let (mut path, mut limit) = (Vec::new(), Key::new());
        let descent = self.loading(|loader| {
            let map = self.map.read();
            (path, limit) = (Vec::new(), Key::new());
            let mut add = |pointer: &NodePointer| match self.is_frozen(pointer) {
                true => Ok(()),
                false => path.push((*pointer, loader.pin_copies(pointer))),
            };
            let tree = registry.unwrap_or(&map.tree);
            tree.inspect(&CatalogNodes(loader), key, &mut limit, &mut add, |_| Ok(()))
        });
        let mut copies = Copies::default();
        let mut check = |pointer: &NodePointer| {
            let mut first_bad = None;
            for place in pointer.places()? {
                match self.read_copy(pointer, place) {
                    Ok(_) => copies.verified_blocks += u64::from(pointer.blocks),
                    Err(Error::NoMemory) => return Err(Error::NoMemory),
                    Err(error) => {
                        copies.bad = Some(place);
                        if first_bad.replace((place, error)).is_some() {
                            copies.lost = true;
                            self.volume.say(
                                Severity::Error,
                                format_args!("{error} at block {}, and in its copy", place.0),
                            );
                            return Ok(());
                        }
                    }
                }
            }
            if let Some((place, error)) = first_bad {
                self.suspect(place, error);
            }
            Ok(())
        };
        path.iter().try_for_each(|(pointer, _pins)| check(pointer))?;
        match descent {
            Err(error) if !copies.lost => return Err(error),
            _ => *key = limit,
        }
        Ok(copies)
    }
}
