use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use proofmill_ledger::membership::Member;
use proofmill_pipeline::task::{
    AttemptResult, Blocks, FailedAttempt, Failure, Lineage, Message, ResourceUsage, Role, Share,
    State, Task,
};
use proofmill_store::{Entry, Event, Key, Kind, encode};

use super::*;

thread_local! {
    static REVIEWS: Cell<usize> = const { Cell::new(0) };
}

pub(super) fn count_review() {
    REVIEWS.set(REVIEWS.get() + 1);
}

/// The agent `me`, with the stages `a` and `b`. Tasks are known by number.
struct Rig {
    scheduler: Scheduler,
    start: Instant,
    revision: u64,
}

fn holder(host: &str) -> Holder {
    Holder { host: host.to_owned(), incarnation: Id::named(host) }
}

fn id(number: u64) -> Id {
    Id::named("task").nth(number)
}

fn task(block: u64) -> Task {
    let (blocks, origin) = (Blocks::one(block), Id::named("origin"));
    let (fork, round, partial, trace) = Default::default();
    let lineage = Lineage { blocks, fork, origin, share: Share::WHOLE, round, partial, trace };
    let (queue, from, payload, attachments) = Default::default();
    Task::new(Message { id: origin, queue, from, lineage, payload, attachments })
}

fn running(block: u64, host: &str) -> Task {
    Task { state: State::Running(vec![holder(host)]), ..task(block) }
}

fn failed_on(hosts: &[&str]) -> Task {
    let attempt = |&host: &&str| FailedAttempt {
        host: host.to_owned(),
        gpus: Vec::new(),
        failure: Failure::Exit(1),
        account: ResourceUsage::default(),
    };
    Task { failed: hosts.len() as u32, history: hosts.iter().map(attempt).collect(), ..task(1) }
}

impl Rig {
    /// `keys` are those of the stage `a`. The watch's replay has yet to end.
    fn replaying(slots: u32, keys: &str, hosts: &[&str]) -> Self {
        let file = format!(
            "name = 'p'\n[stage.a]\ninput = 'blocks'\noutput = 'parts'\ncommand = ['x']\n{keys}\n\
             [stage.b]\ninput = 'parts'\noutput = 'final'\ncommand = ['x']"
        );
        let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &Classes::new()).unwrap();
        let host = HostInfo { stages: vec!["a".into(), "b".into()], slots, ..HostInfo::default() };
        let classes = pipeline.classes.clone();
        let scheduler = Scheduler::new(pipeline.into(), classes, host, holder("me"), true);
        let mut rig = Self { scheduler, start: Instant::now(), revision: 0 };
        rig.fleet(hosts);
        rig
    }

    fn new(slots: u32, keys: &str, hosts: &[&str]) -> Self {
        let mut rig = Self::replaying(slots, keys, hosts);
        rig.observe(Event::CaughtUp);
        rig
    }

    fn fleet(&mut self, hosts: &[&str]) {
        let member = |&host: &&str| {
            let (version, lease, process) = Default::default();
            let (role, offer) = (Role::Agent, self.scheduler.offer());
            let member = Member { holder: holder(host), role, version, lease, offer, process };
            (Id::named(host).with(role.to_string()), member)
        };
        let fleet: BTreeMap<_, _> = hosts.iter().map(member).collect();
        self.scheduler.on_fleet(fleet.into(), self.start);
    }

    fn observe(&mut self, event: Event) {
        self.scheduler.observe(&event, self.start).unwrap();
    }

    fn put(&mut self, stage: &str, number: u64, task: Task) {
        self.revision += 1;
        let (key, value) = (Key::of(Kind::Task, stage, id(number)), encode(&task));
        self.observe(Event::Put(Entry { key, revision: self.revision, value }));
    }

    fn cancel(&mut self, fork: u32, from: u64) {
        let record =
            serde_json::json!({ "fork": fork, "from": from, "mailbox_end": 0, "author": id(0) });
        let (key, value) = (Key::named(Cancel::KIND, &fork.to_string()), encode(&record));
        self.observe(Event::Put(Entry { key, revision: self.revision, value }));
    }

    fn report(&mut self, number: u64, revision: Option<u64>, end: JobEnd) {
        self.scheduler.on_report(Report { task: id(number), revision, end }, self.start);
    }

    /// What is due once the task's prover has its result.
    fn proved(&mut self, number: u64) -> String {
        self.scheduler.on_proved(id(number), SlotState::Nothing);
        self.due(0)
    }

    /// What is due `millis` after the start.
    fn due(&mut self, millis: u64) -> String {
        let number = |task| (0..10).find(|&number| id(number) == task).unwrap();
        let actions = self.scheduler.actions(self.start + Duration::from_millis(millis));
        let shown = actions.iter().map(|action| match action {
            Action::Attempt { key, after: Some(first), .. } => {
                format!("claim {} after {}", number(key.id), number(*first))
            }
            Action::Attempt { key, copies: 1, .. } => format!("claim {}", number(key.id)),
            Action::Attempt { key, copies, .. } => format!("copy {copies} of {}", number(key.id)),
            Action::Recover { key, .. } => format!("recover {}", number(key.id)),
            Action::Signal { task, .. } => format!("check {}", number(*task)),
            Action::Vacate(_) => "vacate".to_owned(),
        });
        shown.collect::<Vec<_>>().join(", ")
    }

    fn timer(&self) -> Option<u128> {
        self.scheduler.next_timer(self.start).map(|due| (due - self.start).as_millis())
    }
}

#[test]
fn claims_go_by_block_then_attempts_then_age_across_stages_once_the_replay_has_ended() {
    let mut rig = Rig::replaying(4, "", &["me"]);
    rig.put("a", 0, task(9));
    rig.put("b", 1, task(5));
    rig.put("a", 2, task(5));
    rig.put("a", 3, Task { failed: 1, ..task(5) });
    rig.put("b", 4, task(4));
    assert_eq!(rig.due(0), "");
    rig.observe(Event::CaughtUp);
    assert_eq!(rig.due(0), "claim 4, claim 3, claim 1, claim 2");
}

#[test]
fn a_slot_is_filled_again_only_with_the_successors_in_sight() {
    let mut rig = Rig::new(1, "", &["me"]);
    rig.put("a", 0, task(1));
    rig.put("a", 1, task(2));
    assert_eq!(rig.due(0), "claim 0");
    assert_eq!(rig.proved(0), "");
    rig.report(0, None, JobEnd::Attempted(AttemptResult::Proved(()), SlotState::Nothing));
    assert_eq!(rig.due(0), "");
    rig.put("b", 2, task(1));
    rig.observe(Event::Removed(Key::of(Kind::Task, "a", id(0)), 9));
    assert_eq!((rig.due(0).as_str(), rig.timer()), ("claim 2", None));
}

#[test]
fn a_dead_hosts_task_goes_ahead_of_newer_work() {
    let mut rig = Rig::new(1, "", &["me", "other"]);
    rig.put("a", 0, running(1, "other"));
    assert_eq!(rig.due(0), "");
    rig.put("a", 1, task(2));
    rig.fleet(&["me"]);
    assert_eq!(rig.due(0), "recover 0");
    rig.put("a", 0, Task { failed: 1, ..task(1) });
    rig.report(0, Some(rig.revision), JobEnd::Recovered);
    assert_eq!(rig.due(0), "claim 0");
}

#[test]
fn a_retry_is_left_to_another_host_for_a_lease() {
    let mut rig = Rig::new(1, "", &["me", "other"]);
    rig.put("a", 0, failed_on(&["me"]));
    assert_eq!((rig.due(4999).as_str(), rig.timer()), ("", Some(5000)));
    assert_eq!(rig.due(5000), "claim 0");
}

#[test]
fn the_last_attempt_is_another_hosts_while_there_is_one() {
    let mut rig = Rig::new(1, "", &["me", "other"]);
    rig.put("a", 0, failed_on(&["me", "me"]));
    assert_eq!((rig.due(3_600_000).as_str(), rig.timer()), ("", None));
    rig.fleet(&["me"]);
    assert_eq!(rig.due(3_600_000), "claim 0");
}

#[test]
fn a_hedge_starts_only_when_the_first_run_is_late_and_stops_when_that_wins() {
    let mut rig = Rig::new(1, "hedge_after = '2s'", &["me", "other"]);
    rig.put("a", 0, running(1, "other"));
    assert_eq!((rig.due(1999).as_str(), rig.timer()), ("", Some(2000)));
    assert_eq!(rig.due(2000), "copy 2 of 0");
    rig.observe(Event::Removed(Key::of(Kind::Task, "a", id(0)), 9));
    assert_eq!(rig.due(2000), "check 0");
}

#[test]
fn losing_the_race_for_a_first_run_does_not_start_a_hedge() {
    let mut rig = Rig::new(1, "hedge_after = '2s'", &["me", "other"]);
    rig.put("a", 0, task(1));
    rig.put("a", 1, task(2));
    assert_eq!(rig.due(0), "claim 0");
}

#[test]
fn a_slot_is_filled_while_its_result_is_stored_but_only_once() {
    let mut rig = Rig::new(1, "", &["me"]);
    (0..3).for_each(|number| rig.put("b", number, task(number)));
    assert_eq!(rig.due(0), "claim 0");
    assert_eq!(rig.proved(0), "claim 1 after 0");
    assert_eq!(rig.proved(1), "");
}

#[test]
fn of_idle_agents_one_has_the_first_try_and_the_others_follow_soon() {
    let hosts = ["me", "other", "third"];
    for number in 0..10 {
        let mut rigs = hosts.map(|host| {
            let mut rig = Rig::new(1, "", &hosts);
            rig.scheduler.fleet.me = holder(host);
            rig.put("a", number, task(1));
            rig
        });
        let mut claims = |millis| {
            rigs.iter_mut().map(|rig| rig.due(millis)).filter(|due| !due.is_empty()).count()
        };
        assert_eq!([claims(0), claims(19), claims(20)], [1, 0, 2]);
    }
}

#[test]
fn no_first_try_is_left_to_a_busy_agent_or_with_a_second_task_waiting() {
    for number in 2..10 {
        let mut rig = Rig::new(1, "", &["me", "other"]);
        rig.put("a", 0, running(1, "other"));
        rig.put("a", number, task(2));
        assert_eq!(rig.due(0), format!("claim {number}"));

        let mut rig = Rig::new(1, "", &["me", "other"]);
        rig.put("a", number, task(1));
        rig.put("b", 1, task(2));
        assert_eq!(rig.due(0), format!("claim {number}"));
    }
}

#[test]
fn only_the_tasks_that_were_cancelled_are_reviewed_again_and_once_for_a_whole_replay() {
    let mut rig = Rig::replaying(8, "", &["me"]);
    (0..8).for_each(|block| rig.put("a", block, task(block)));
    assert_eq!(REVIEWS.take(), 8);
    (1..=365).for_each(|fork| rig.cancel(fork, 6));
    rig.observe(Event::CaughtUp);
    assert_eq!(REVIEWS.take(), 2);

    rig.cancel(366, 3);
    assert_eq!(REVIEWS.take(), 5);
    assert_eq!(rig.due(0), "claim 0, claim 1, claim 2");
}
