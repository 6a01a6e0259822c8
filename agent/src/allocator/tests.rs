use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use proofmill_hwprofiles::Gpu;
use proofmill_pipeline::file::{Class, Stage};
use proofmill_scheduler::Device;
use proofmill_scheduler::protocol::OrderId;
use proofmill_store::{Key, Kind};

use super::*;

/// A host with one GPU and one CPU slot, and the stages `a`, `b`, which reads its outputs, and `c`.
/// Tasks are known by number.
struct Rig {
    allocator: Allocator,
    needs_setup: Arc<AtomicBool>,
    now: Instant,
    serial: u64,
    slot: Option<SlotId>,
}

fn id(number: u64) -> Id {
    Id::named("task").nth(number)
}

fn assignment(stage: &str, number: u64) -> Assignment {
    let (record, devices, trial, prefetch) = Default::default();
    Assignment {
        key: Key::of(Kind::Task, stage, id(number)),
        revision: 1,
        copies: 1,
        record,
        devices,
        trial,
        prefetch,
    }
}

impl Rig {
    /// `keys` are those of `b` and `c`. Only `b` may need a setup.
    fn new(keys: &str, needs_setup: bool) -> Self {
        let file = format!(
            "name = 'p'\n[stage.a]\ninput = 'blocks'\noutput = 'parts'\ncommand = ['a']\n\
             [stage.b]\ninput = 'parts'\noutput = 'final'\ncommand = ['b']\n{keys}\n\
             [stage.c]\ninput = 'others'\noutput = 'more'\ncommand = ['c']\n{keys}"
        );
        let gpu = Classes::from([("gpu".into(), Class { gpus: 1, ..Class::default() })]);
        let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &gpu).unwrap();
        let devices = vec![Device { gpu: Gpu::default(), health: Health::Well }];
        let info = HostInfo {
            stages: ["a", "b", "c"].map(Into::into).into(),
            devices,
            slots: 1,
            ..HostInfo::default()
        };
        let (needs_setup, now) = (Arc::new(AtomicBool::new(needs_setup)), Instant::now());
        let (me, asked) = (Holder { host: "me".into(), incarnation: id(0) }, needs_setup.clone());
        let asked =
            Box::new(move |stage: &Stage| stage.name == "b" && asked.load(Ordering::Relaxed));
        let classes = pipeline.classes.clone();
        let allocator = Allocator::new((pipeline.into(), classes), (me, info), asked, true, now);
        Self { allocator, needs_setup, now, serial: 0, slot: None }
    }

    fn order(&mut self, start: Vec<Assignment>, next: Vec<Assignment>) -> String {
        self.serial += 1;
        let (check, release, hand_back, forgive, wants_spec) = Default::default();
        let id = OrderId { term: id(0), serial: self.serial };
        self.allocator.on_orders(
            Orders { id, start, next: Some(next), check, release, hand_back, forgive, wants_spec },
            self.now,
        );
        self.due()
    }

    fn proved(&mut self, number: u64, left: SlotState) -> String {
        self.allocator.on_proved(id(number), left, self.now);
        self.due()
    }

    fn due(&mut self) -> String {
        let number = |task| (0..10).find(|&number| id(number) == task).unwrap();
        let actions = self.allocator.actions(self.now);
        self.slot = actions.iter().find_map(Action::slot).or(self.slot);
        let shown = actions.iter().map(|action| match action {
            Action::Attempt { assignment, after: Some(first), .. } => {
                format!("claim {} after {}", number(assignment.key.id), number(*first))
            }
            Action::Attempt { assignment, .. } => format!("claim {}", number(assignment.key.id)),
            Action::Prepare { stage, .. } => format!("prepare {stage}"),
            Action::Vacate(_) => "vacate".to_owned(),
            other => format!("{other:?}"),
        });
        shown.collect::<Vec<_>>().join(", ")
    }

    fn offered(&mut self) -> Vec<String> {
        self.allocator.take_offer().unwrap().lanes.into_keys().collect()
    }

    fn jobs(&mut self) -> usize {
        self.allocator.report(self.now).unwrap().jobs.len()
    }
}

#[test]
fn what_there_is_no_room_for_is_refused_at_once() {
    let mut rig = Rig::new("", false);
    assert_eq!(rig.jobs(), 0);
    assert_eq!(rig.order(vec![assignment("b", 1), assignment("b", 2)], vec![]), "claim 1");
    assert_eq!(rig.jobs(), 1);
}

#[test]
fn the_next_task_starts_while_a_result_is_stored_but_only_once() {
    let mut rig = Rig::new("", false);
    rig.order(vec![assignment("b", 0)], vec![assignment("b", 1), assignment("b", 2)]);
    assert_eq!(rig.proved(0, SlotState::Nothing), "claim 1 after 0");
    assert_eq!(rig.proved(1, SlotState::Nothing), "");
}

#[test]
fn a_slot_is_kept_for_a_successor_only_if_that_could_use_it() {
    for (keys, then) in [("", ""), ("hardware = 'gpu'", "claim 1 after 0")] {
        let mut rig = Rig::new(keys, false);
        rig.order(vec![assignment("a", 0)], vec![assignment("a", 1)]);
        assert_eq!(rig.proved(0, SlotState::Nothing), then);
    }
}

#[test]
fn a_task_is_claimed_only_once_the_idle_prover_in_its_way_is_gone() {
    for (left, then, jobs) in [(SlotState::Nothing, "claim 1", 2), (SlotState::Stuck, "vacate", 1)]
    {
        let mut rig = Rig::new("hardware = 'gpu'\nresident = true", false);
        rig.order(vec![assignment("b", 0)], vec![]);
        rig.proved(0, SlotState::Warm);
        assert_eq!(rig.order(vec![assignment("c", 1)], vec![]), "vacate");
        rig.allocator.on_vacated(rig.slot.unwrap(), left, rig.now);
        assert_eq!((rig.due().as_str(), rig.jobs()), (then, jobs));
    }
}

#[test]
fn a_stage_is_offered_only_after_its_setup_which_is_tried_again() {
    let mut rig = Rig::new("", true);
    assert_eq!((rig.offered(), rig.due().as_str()), (vec!["a".into(), "c".into()], "prepare 1"));
    rig.allocator.on_prepared(
        1,
        rig.slot.unwrap(),
        (Err("no keys".into()), SlotState::Nothing),
        rig.now,
    );
    assert_eq!(rig.order(vec![assignment("b", 0)], vec![]), "");
    rig.now += Duration::from_millis(500);
    assert_eq!(rig.due(), "prepare 1");
    rig.needs_setup.store(false, Ordering::Relaxed);
    rig.allocator.on_prepared(1, rig.slot.unwrap(), (Ok(()), SlotState::Nothing), rig.now);
    assert_eq!(rig.offered(), ["a", "b", "c"]);
}

#[test]
fn a_host_whose_keys_were_removed_sets_up_again_without_holding_the_task() {
    let mut rig = Rig::new("", false);
    rig.needs_setup.store(true, Ordering::Relaxed);
    assert_eq!(rig.order(vec![assignment("b", 0)], vec![]), "prepare 1");
    assert_eq!(rig.jobs(), 0);
}
