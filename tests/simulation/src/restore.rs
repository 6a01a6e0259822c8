//! A store that goes back in time, and an operator who then repeats what it has lost.

use std::collections::VecDeque;

use proofmill_pipeline::task::Id;
use proofmill_store::{Key, Kind};
use serde_json::{Value, json};

use crate::disk::Disk;
use crate::fleet::Fleet;
use crate::link::Blow;
use crate::operator::Command;
use crate::witness::Witness;
use crate::world::World;

/// The store at one moment, and what had happened by then. One from the very start is an empty disk.
pub(crate) struct Backup {
    disk: Disk,
    witness: Witness,
    script: VecDeque<Command>,
}

impl Backup {
    pub(crate) fn take(world: &World) -> Self {
        let script = world.script.lock().unwrap().clone();
        Self { disk: world.disk().copy(), witness: world.witness().clone(), script }
    }

    /// Agents and collectors are told nothing.
    pub(crate) fn restore(mut self, world: &World, fleet: &Fleet) {
        world.note(format_args!("the store goes back in time"));
        let key = Key::sole(Kind::Format);
        // As `proofmill restore` does.
        if let Some(label) = self.disk.get(&key) {
            let mut label: Value = serde_json::from_slice(&label.value).unwrap();
            label["r"]["identity"] = json!(Id::named("restored").nth(world.next_number()));
            self.disk.put(&key, label.to_string().into(), None);
        }
        (self.witness.broken, self.witness.all_submitted) = (world.witness().broken.take(), false);
        *world.witness() = self.witness;
        *world.script.lock().unwrap() = self.script;
        world.replace_disk(self.disk);
        fleet.operator().link.strike(Blow::Crash);
    }
}
