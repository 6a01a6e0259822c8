//! The actions that the agent has yet to take.

use proofmill_pipeline::task::Id;
use proofmill_scheduler::{Grant, SlotId};

use super::action::{Action, Signal};

/// Each action with the idle provers that must be gone first.
#[derive(Default)]
pub(super) struct Agenda(Vec<(Vec<SlotId>, Action)>);

impl Agenda {
    pub(super) fn add(&mut self, actions: impl IntoIterator<Item = Action>) {
        self.0.extend(actions.into_iter().map(|action| (Vec::new(), action)));
    }

    pub(super) fn signal(&mut self, tasks: impl IntoIterator<Item = Id>, signal: &Signal) {
        self.add(tasks.into_iter().map(|task| Action::Signal { task, signal: signal.clone() }));
    }

    pub(super) fn vacate(&mut self, slots: impl IntoIterator<Item = SlotId>) {
        self.add(slots.into_iter().map(Action::Vacate));
    }

    /// Adds an action that uses a granted slot.
    pub(super) fn add_in(&mut self, Grant { after, evicted, .. }: Grant, action: Action) {
        self.vacate(evicted);
        self.0.push((after, action));
    }

    /// Takes note that a slot's prover has been stopped. Gives the slots that waited for that.
    pub(super) fn on_vacated(&mut self, slot: SlotId) -> Vec<SlotId> {
        let waiting = self.0.iter_mut().filter(|(after, _)| after.contains(&slot));
        let go_on = |(after, action): &mut (Vec<SlotId>, Action)| {
            after.retain(|&other| other != slot);
            action.slot()
        };
        waiting.filter_map(go_on).collect()
    }

    /// Takes out what would start in the slots that `picks` picks.
    pub(super) fn withdraw(&mut self, picks: impl Fn(SlotId) -> bool) -> Vec<Action> {
        self.take(|_, action| action.slot().is_some_and(&picks))
    }

    pub(super) fn take_due(&mut self) -> Vec<Action> {
        self.take(|after, _| after.is_empty())
    }

    fn take(&mut self, picks: impl Fn(&[SlotId], &Action) -> bool) -> Vec<Action> {
        let taken = self.0.extract_if(.., |(after, action)| picks(after, action));
        taken.map(|(_, action)| action).collect()
    }
}
