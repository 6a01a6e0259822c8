//! The errors that a card announces once, as events.

use nvml_wrapper::EventSet;
use nvml_wrapper::bitmasks::event::EventTypes;

use super::card::open;
use super::ffi::{self, Xid};

/// So that a storm of Xids cannot make a probe miss its deadline. The rest wait for the next.
const MOST_AT_ONCE: usize = 256;

/// The Xids of one card. Each card has its own event set, as an error spoils a whole set.
pub(crate) struct XidLog {
    card: u32,
    set: Option<EventSet<'static>>,
    /// Whether `set` is known to record. A card that was away may have forgotten it.
    recording: bool,
    warned: bool,
}

impl XidLog {
    pub(crate) fn new(card: u32) -> Self {
        Self { card, set: None, recording: false, warned: false }
    }

    /// The Xids since the last call. Recording starts with the first call that finds the card
    /// `reachable`.
    pub(crate) fn take(&mut self, reachable: bool) -> Vec<Xid> {
        // The new set starts before the old one is emptied, so that nothing falls between them.
        let renewed = (reachable && !self.recording).then(|| self.register());
        let mut xids = Vec::new();
        let drained = self.drain(&mut xids);
        let outcome = match renewed {
            Some(set) => set.map(|set| self.set = Some(set)),
            None => drained,
        };
        self.recording = reachable && outcome.is_ok();
        if let Err(cause) = outcome
            && reachable
            && !std::mem::replace(&mut self.warned, true)
        {
            tracing::warn!("cannot watch GPU {} for Xids; probing it still: {cause}", self.card);
        }
        xids
    }

    fn register(&self) -> Result<EventSet<'static>, String> {
        let card = open(self.card)?;
        let set = card.nvml().create_event_set().map_err(|error| error.to_string())?;
        card.register_events(EventTypes::CRITICAL_XID_ERROR, set).map_err(|error| error.to_string())
    }

    fn drain(&self, xids: &mut Vec<Xid>) -> Result<(), String> {
        let Some(set) = &self.set else { return Ok(()) };
        while xids.len() < MOST_AT_ONCE
            && let Some(xid) = ffi::next_xid(set).map_err(|error| error.to_string())?
        {
            xids.push(xid);
        }
        Ok(())
    }
}
