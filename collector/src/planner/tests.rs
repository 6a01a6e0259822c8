use std::cell::Cell;
use std::collections::BTreeSet;
use std::path::Path;

use proofmill_ledger::{Backpressure, Cancel, InputRange};
use proofmill_pipeline::task::{Blocks, Lineage, Message, Share, State, Task, Tip};
use proofmill_store::{Entry, Event, Key, Kind, Record, encode};
use serde_json::json;

use super::*;
use crate::{Finish, Group, Input, Outcome, Strategy};

/// A collector that joins blocks in pairs.
fn planner() -> Planner {
    let mut planner = replaying("strategy = 'sequential'\ncount = 2");
    planner.observe(&Event::CaughtUp, Instant::now()).unwrap();
    planner
}

/// A collector with these keys, whose watch has yet to end its replay.
fn replaying(keys: &str) -> Planner {
    let file = format!("name = 'p'\n[collector.c]\ninput = 'blocks'\noutput = 'pairs'\n{keys}");
    let strategies = Strategies::default().register::<Counting>("counting");
    let (folder, names) = (Path::new("/"), strategies.names());
    let (pipeline, _) =
        Pipeline::parse_with_warnings(file.as_bytes(), folder, &Default::default(), &names)
            .unwrap();
    let collector = pipeline.collectors[0].clone();
    let mut planner = Planner::new(pipeline.into(), collector, strategies).unwrap();
    planner.serve(Partitions::ALL);
    planner
}

thread_local! {
    static ROUTED: Cell<usize> = const { Cell::new(0) };
    static READ: Cell<usize> = const { Cell::new(0) };
}

/// Waits for 4,000 inputs, and counts how many it is asked to route and has to read.
#[derive(serde::Deserialize)]
struct Counting {}

impl Strategy for Counting {
    fn routing_key(&self, _: &Input) -> std::result::Result<String, String> {
        ROUTED.set(ROUTED.get() + 1);
        Ok(String::new())
    }

    fn judge(&self, group: &Group) -> Outcome {
        let come = group.inputs().count();
        READ.set(READ.get() + come);
        match come {
            4000 => Outcome::Finished(Finish::group(group.inputs())),
            _ => Outcome::InProgress(group.waiting_for("more")),
        }
    }
}

fn cancel(planner: &mut Planner, fork: u32, from: u64) {
    let record = json!({ "fork": fork, "from": from, "mailbox_end": 0, "author": Id::named("a") });
    put(planner, Key::named(Cancel::KIND, &fork.to_string()), record);
}

fn put(planner: &mut Planner, key: Key, record: impl serde::Serialize) {
    let entry = Entry { key, revision: 1, value: encode(&record) };
    planner.observe(&Event::Put(entry), Instant::now()).unwrap();
}

fn put_input(planner: &mut Planner, block: u64, state: State) {
    let (id, blocks, fork) =
        (Id::named("input").nth(block), Blocks::one(block), planner.view.forks.of(block));
    let (round, partial, trace) = Default::default();
    let lineage = Lineage { blocks, fork, origin: id, share: Share::WHOLE, round, partial, trace };
    let (from, payload, attachments) = Default::default();
    let message = Message { id, queue: "blocks".to_owned(), from, lineage, payload, attachments };
    put(planner, Key::of(Kind::Input, "c", id), Task { state, ..Task::new(message) });
}

fn answer_probe(planner: &mut Planner, reason: Option<DoneReason>) {
    match planner.next(Instant::now()) {
        Some((Some(group), Action::Probe { .. })) => {
            planner.done(group, Some(reason), Instant::now())
        }
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_group_that_waits_for_room_is_decided_once_there_is_some() {
    let mut planner = planner();
    put(&mut planner, Backpressure::sole(), json!({ "pairs": 0 }));
    (2..4).for_each(|block| put_input(&mut planner, block, State::READY));
    answer_probe(&mut planner, None);
    assert!(planner.next(Instant::now()).is_none());
    put(&mut planner, Backpressure::sole(), Backpressure::default());
    assert!(matches!(planner.next(Instant::now()), Some((_, Action::Decide { .. }))));
}

#[test]
fn a_lagging_view_does_not_discard_the_inputs_on_which_a_group_has_closed_again() {
    let (mut planner, tip) = (planner(), Tip { block: 1, fork: 0 });
    planner.view.forks.begin(1, 1);
    put_input(&mut planner, 0, State::Kept(tip));
    answer_probe(&mut planner, Some(DoneReason::Closed(tip)));
    answer_probe(&mut planner, Some(DoneReason::Closed(Tip { fork: 1, ..tip })));
    assert!(planner.next(Instant::now()).is_none());

    put_input(&mut planner, 100, State::Kept(Tip { block: 101, fork: 1 }));
    let Some((_, Action::Discard { input, .. })) = planner.next(Instant::now()) else {
        panic!("an input that no reorg can reach is still kept");
    };
    assert_eq!(input, Id::named("input").nth(0));
}

#[test]
fn an_input_is_grouped_once_however_many_reorgs_come_after_it() {
    let mut planner = replaying("strategy = 'counting'");
    (0..100).for_each(|block| put_input(&mut planner, block, State::READY));
    (1..=365).for_each(|fork| cancel(&mut planner, fork, 99));
    put(&mut planner, Key::sole(InputRange::KIND), InputRange::default());
    planner.observe(&Event::CaughtUp, Instant::now()).unwrap();
    cancel(&mut planner, 366, 98);
    assert_eq!(ROUTED.get(), 99);

    answer_probe(&mut planner, None);
    let discarded = std::iter::from_fn(|| match planner.next(Instant::now())? {
        (_, Action::Discard { input, reason: DoneReason::Cancelled }) => Some(input),
        other => panic!("{other:?}"),
    });
    let cancelled = [98, 99].map(|block| Id::named("input").nth(block));
    assert_eq!(BTreeSet::from_iter(discarded), cancelled.into());
    assert_eq!(READ.get(), 98);
}

#[test]
fn a_large_group_is_read_no_more_for_each_arrival_than_a_small_one_and_still_closes() {
    let mut planner = replaying("strategy = 'counting'");
    planner.observe(&Event::CaughtUp, Instant::now()).unwrap();
    put_input(&mut planner, 0, State::READY);
    answer_probe(&mut planner, None);
    let mut now = Instant::now();
    let reads = [1..1000, 1000..3000, 3000..3999].map(|blocks| {
        for block in blocks.clone() {
            now += Duration::from_millis(1);
            put_input(&mut planner, block, State::READY);
            assert!(planner.next(now).is_none());
        }
        READ.take() / blocks.count()
    });
    assert!(reads.iter().all(|&each| each <= 500), "{reads:?}");

    put_input(&mut planner, 3999, State::READY);
    assert!(planner.next(now).is_none());
    let due = planner.next_timer().unwrap();
    assert!(due <= now + Duration::from_millis(8));
    assert!(matches!(planner.next(due), Some((_, Action::Decide { .. }))));
}
