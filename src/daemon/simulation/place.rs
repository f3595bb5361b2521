//! A folder or a topic between two nodes, and its faults.

use super::step::Fault;
use crate::transport::memory::{Folder, Topic};

pub enum Place {
    Folder(Folder),
    Topic(Topic),
}

/// The index of the item that is `back` from the newest of `count`.
fn from_newest(back: usize, count: usize) -> Option<usize> {
    back.checked_rem(count).map(|back| count - 1 - back)
}

impl Place {
    /// Why a fault that it has just suffered may leave a finding that nothing mends, if it may.
    pub fn lasting_harm(&self, fault: Fault) -> Option<&'static str> {
        match (self, fault) {
            (Place::Topic(_), Fault::LoseHeartbeats) => Some("a heartbeat that mends a gap may have been lost"),
            (Place::Folder(folder), Fault::Damage(..)) => {
                let is_stored_changed = folder.names().iter().any(|name| folder.has_only_case_flipped(name));
                is_stored_changed.then_some("a file was changed in a way that its own hash allows")
            }
            _ => None,
        }
    }

    pub fn suffer(&self, fault: Fault) {
        match self {
            Place::Folder(folder) => {
                let names = folder.names();
                let name = |back| from_newest(back, names.len()).map(|index| names[index].as_str()).into_iter();
                match fault {
                    Fault::Down => folder.take_down(),
                    Fault::Up => folder.bring_up(),
                    Fault::Withhold(back) => name(back).for_each(|name| folder.withhold(name)),
                    Fault::Damage(back, bit) => name(back).for_each(|name| folder.damage(name, bit)),
                    Fault::Repeat(back) => name(back).for_each(|name| folder.repeat(name)),
                    Fault::Reorder(back) => name(back).for_each(|name| folder.reorder(name)),
                    Fault::LoseHeartbeats | Fault::DelayHeartbeats => {}
                    Fault::Mend => folder.mend(),
                }
            }
            Place::Topic(topic) => {
                let offset = |back| from_newest(back, topic.end()).into_iter();
                match fault {
                    Fault::Down => topic.take_down(),
                    Fault::Up => topic.bring_up(),
                    // A client checks each batch's CRC, so a damaged message is one that does not come.
                    Fault::Withhold(back) | Fault::Damage(back, _) => offset(back).for_each(|at| topic.withhold(at)),
                    Fault::Repeat(back) | Fault::Reorder(back) => offset(back).for_each(|at| topic.repeat(at)),
                    Fault::LoseHeartbeats => topic.lose_heartbeats(),
                    Fault::DelayHeartbeats => topic.delay_heartbeats(),
                    Fault::Mend => topic.mend(),
                }
            }
        }
    }
}
