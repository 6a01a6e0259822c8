//! The strategies, as inputs and what must come of them.

mod chain;
mod matching;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use proofmill_ledger::InputRange;
use proofmill_pipeline::file::{Classes, Pipeline, parse_duration};
use proofmill_pipeline::task::{Blocks, Id, Lineage, Message, Payload, Share, Task};
use serde_json::value::RawValue;
use tokio::time::Instant;

use super::{Emission, Group, Input, Outcome, Strategies, Strategy, Then};

/// Plays `steps`, separated by commas, to a collector with these `keys`. The chain starts at block 1.
///
/// - `a7` is an input on queue `a` for block 7, and `a1-4` one for a range.
/// - `a7:0/2` is the first of a fan-out of two, and `a7:0/2:1/3` the second of three below it.
/// - After it may come `field=value`, `empty`, `again`, or `other` for another task of that block.
/// - `+5s` lets time pass, and `merged` returns what a tree has sent for merging.
#[track_caller]
fn check(keys: &str, steps: &str, expected: &[&str]) {
    let merger = "[stage.m]\ninput = 'parts'\noutput = 'm'\ncommand = ['merge']";
    let merger = if keys.contains("tree") { merger } else { "" };
    let keys = keys.replace("; ", "\n");
    let file = format!("name = 'p'\n{merger}\n[collector.c]\noutput = 'out'\n{keys}");
    let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &Classes::new()).unwrap();
    let collector = &pipeline.collectors[0];
    let strategy = Strategies::default().build(&pipeline, collector, &InputRange::default());
    let mut bench = Bench {
        strategy: strategy.unwrap(),
        queues: collector.all_inputs().map(|queue| queue.as_str().into()).collect(),
        now: Instant::now(),
        groups: BTreeMap::new(),
        closed: BTreeSet::new(),
        next_block: 1,
        names: BTreeMap::new(),
        merging: Vec::new(),
        log: Vec::new(),
    };
    let mut waits = Vec::new();
    for step in steps.split(", ") {
        bench.take(step);
        waits = bench.settle();
    }
    assert_eq!([bench.log, waits].concat(), expected);
}

/// Does what a planner and a ledger would, with no reorg and no rival.
struct Bench {
    strategy: Box<dyn Strategy>,
    queues: Vec<Arc<str>>,
    now: Instant,
    groups: BTreeMap<String, BTreeSet<Arc<Input>>>,
    closed: BTreeSet<String>,
    next_block: u64,
    names: BTreeMap<Id, String>,
    merging: Vec<(String, Lineage)>,
    log: Vec<String>,
}

impl Bench {
    fn take(&mut self, step: &str) {
        if let Some(pause) = step.strip_prefix('+') {
            self.now += parse_duration(pause).unwrap();
        } else if step == "merged" {
            for (name, lineage) in std::mem::take(&mut self.merging) {
                self.add(&name, "m", lineage, &[]);
            }
        } else {
            let words: Vec<_> = step.split(' ').collect();
            self.add(words[0], &step[..1], lineage(&words), &words);
        }
    }

    fn add(&mut self, name: &str, queue: &str, lineage: Lineage, words: &[&str]) {
        let revision = self.names.len() as u64;
        let id = Id::named("input").nth(revision);
        let payload =
            (!words.contains(&"empty")).then(|| Payload::Inline(RawValue::NULL.to_owned()));
        let (queue, from, attachments) = (queue.to_owned(), String::new(), Vec::new());
        let mut task = Task::new(Message { id, queue, from, lineage, payload, attachments });
        let fields = words.iter().filter_map(|word| word.split_once('='));
        task.fields.extend(fields.map(|(field, value)| (field.to_owned(), value.to_owned())));
        let input = Input::new(id, task, revision, &self.queues, self.now);
        self.names.insert(id, name.to_owned());
        match self.strategy.routing_key(&input) {
            Ok(key) => drop(self.groups.entry(key).or_default().insert(Arc::new(input))),
            Err(reason) => self.log.push(format!("skip {name}: {reason}")),
        }
    }

    /// Judges each group until it waits, and gives what for.
    fn settle(&mut self) -> Vec<String> {
        let mut waits = Vec::new();
        for (key, mut inputs) in std::mem::take(&mut self.groups) {
            while let Some(last_arrival) = inputs.iter().map(|input| input.arrived).max() {
                let (next_block, now) = (self.next_block, self.now);
                let (last_block, visits) = (None, &Default::default());
                let group =
                    Group { inputs: &inputs, next_block, last_block, last_arrival, now, visits };
                if self.closed.contains(&key) {
                    let late: Vec<_> =
                        group.inputs().filter(|input| !input.is_empty()).map(Input::id).collect();
                    self.log.extend(late.iter().map(|id| format!("late {}", self.names[id])));
                    inputs.clear();
                    break;
                }
                let used = match self.strategy.judge(&group) {
                    Outcome::InProgress(waiting) => {
                        waits.push(format!("wait for {}", waiting.what));
                        break;
                    }
                    Outcome::Postpone(waiting, pause) => {
                        waits.push(format!("wait {pause:?} for {}", waiting.what));
                        break;
                    }
                    Outcome::Skip(ids, reason) => {
                        self.log.push(format!("skip {}: {reason}", self.named(&ids)));
                        ids
                    }
                    Outcome::Finished(finish) => {
                        finish.emissions.iter().for_each(|emission| self.emit(emission, &group));
                        match finish.then {
                            Then::Close => drop(self.closed.insert(key.clone())),
                            Then::Advance => {
                                self.next_block = finish.emissions.last().unwrap().blocks.last + 1
                            }
                            Then::Continue => {}
                        }
                        finish.emissions.into_iter().flat_map(|emission| emission.members).collect()
                    }
                };
                assert!(!used.is_empty(), "a judgement that uses no input would repeat for ever");
                inputs.retain(|input| !used.contains(&input.id()));
            }
            self.groups.insert(key, inputs);
        }
        waits
    }

    fn emit(&mut self, emission: &Emission, group: &Group) {
        let find = |id: &Id| group.inputs().find(|input| input.id() == *id).unwrap();
        let full: Vec<_> =
            emission.members.iter().copied().filter(|id| !find(id).is_empty()).collect();
        let payload = match self.named(&full) {
            names if emission.as_array => format!("[{names}]"),
            names if names.is_empty() => "nothing".to_owned(),
            name => name,
        };
        if emission.queue.is_some() {
            self.log.push(format!("merge {payload}"));
            let lineage = Lineage { share: emission.share, ..find(&full[0]).lineage };
            return self.merging.push((payload, lineage));
        }
        let part = if emission.share.is_whole() { "" } else { "part of " };
        let partial = if emission.partial { ", partial" } else { "" };
        self.log.push(format!("{part}{}: {payload}{partial}", emission.blocks));
    }

    fn named(&self, ids: &[Id]) -> String {
        ids.iter().map(|id| self.names[id].as_str()).collect::<Vec<_>>().join(" ")
    }
}

fn lineage(words: &[&str]) -> Lineage {
    let mut path = words[0][1..].split(':');
    let range = path.next().unwrap();
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    let share = path.fold(Share::WHOLE, |share, level| {
        let (index, parts) = level.split_once('/').unwrap();
        share.split(parts.parse().unwrap()).unwrap().nth(index.parse().unwrap()).unwrap()
    });
    let round = words.contains(&"again").then(|| Id::named("again"));
    let task = u64::from(round.is_some() || words.contains(&"other"));
    let blocks = Blocks { first: first.parse().unwrap(), last: last.parse().unwrap() };
    let origin = Id::named(range).nth(task);
    Lineage { blocks, fork: 0, origin, share, round, partial: false, trace: None }
}
