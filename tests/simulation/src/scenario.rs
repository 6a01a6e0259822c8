//! What a seed chooses: the pipeline, the fleet, the work and how bad the storm is.

use std::path::Path;
use std::time::Duration;

use proofmill_collector::{Finish, Group, Input, Outcome, Strategies, Strategy, Waiting};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Id;
use serde::Deserialize;

use crate::world::{one_in, pick};

/// So many outputs, each just small enough to be inline, make a commit that needs a blob.
const SPILLING_FAN_OUT: u64 = 18;

#[derive(Debug)]
pub(crate) struct Scenario {
    /// The chain runs from block 1 to this one.
    pub blocks: u64,
    /// How many stages in a row fan out.
    pub splits: usize,
    /// Whether block 1 fans out so widely that its commit does not fit a record.
    pub spills: bool,
    pub redundancy: &'static str,
    pub gather: Option<Gather>,
    pub span: Option<Span>,
    pub ordered: bool,
    pub max_depth: Option<u64>,
    /// Whether some payloads are large, and some have attachments.
    pub blobs: bool,
    pub agents: usize,
    pub collectors: usize,
    /// One process in so many may not use the bus. An agent then races beside the scheduler.
    pub denial_odds: Option<u32>,
    pub cancels: usize,
    /// Whether the operator submits the chain a second time.
    pub duplicates: bool,
    pub provers_fail: bool,
    pub mishap_odds: Option<u32>,
    pub faults: usize,
    /// Whether faults may outlast the store's memory of appends. If not, blobs are swept often.
    pub long_faults: bool,
    /// Whether the store goes back in time during the storm.
    pub restores: bool,
    /// Whether one agent works alone, and nothing but crashes excuses a claim out of order.
    pub solo: bool,
    /// Whether every proof takes the same time, so that copies of a task finish together.
    pub dead_heats: bool,
    pub salt: u64,
}

/// What joins the parts of a block.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Gather {
    Match,
    Tree,
}

/// What joins so many blocks.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Span {
    Sequential(u64),
    Batch(u64),
    /// A branch of the pipeline proposes the ranges.
    Proposed(u64),
}

impl Scenario {
    pub(crate) fn random() -> Self {
        let (solo, size, splits) = (one_in(10), pick(&[2, 2, 3]), pick(&[0, 0, 1, 1, 1, 2]));
        let span = pick(&[
            None,
            None,
            Some(Span::Sequential(size)),
            Some(Span::Batch(size)),
            Some(Span::Proposed(size)),
        ]);
        let gather = pick(&[Some(Gather::Match), Some(Gather::Tree), None]).filter(|_| splits > 0);
        let needs_whole_blocks = splits > 0 && matches!(span, Some(Span::Batch(_)));
        let agents = if solo { 1 } else { pick(&[1, 2, 2, 3]) };
        let redundancy =
            ["copies = 2", "hedge_after = '1s'", "accept = 2", "copies = 3\naccept = 2"];
        let stormy = !solo && !one_in(12);
        Self {
            blocks: if size == 2 && splits < 2 { pick(&[2, 4]) } else { size },
            splits,
            spills: splits == 1 && one_in(30),
            redundancy: if agents > 1 && one_in(3) { pick(&redundancy) } else { "" },
            gather: gather.or(needs_whole_blocks.then_some(Gather::Match)),
            span,
            ordered: !one_in(4),
            max_depth: (!solo && one_in(4)).then(|| pick(&[1, 2, 3])),
            blobs: one_in(2),
            agents,
            collectors: pick(&[1, 2, 2, 3]),
            denial_odds: one_in(4).then(|| pick(&[1, 2, 2])),
            cancels: if solo { 0 } else { pick(&[0, 0, 1, 1, 2]) },
            duplicates: one_in(3),
            provers_fail: !solo && one_in(3),
            mishap_odds: pick(&[None, Some(100), Some(20)]).filter(|_| stormy),
            faults: if stormy || solo { fastrand::usize(2..8) } else { 0 },
            long_faults: stormy && one_in(6),
            restores: stormy && one_in(6),
            solo,
            dead_heats: false,
            salt: fastrand::u64(..),
        }
    }

    pub(crate) fn file(&self) -> String {
        let mut steps = Vec::new();
        let stage =
            |name: &str, keys: &str| (format!("stage.{name}"), format!("command = ['x']\n{keys}"));
        let collector = |name: &str, keys: &str| (format!("collector.{name}"), keys.to_owned());
        steps.extend(
            ["split", "resplit"][..self.splits].iter().map(|name| stage(name, "fan_out = true")),
        );
        steps.push(stage("prove", self.redundancy));
        steps.extend(self.gather.map(|gather| match gather {
            Gather::Match => collector("gather", "strategy = 'match'"),
            Gather::Tree => collector("gather", "strategy = 'tree'\nmerge = 'merge'"),
        }));
        if let Some(span) = self.span {
            let keys = match span {
                Span::Sequential(size) => {
                    format!("strategy = 'sequential'\ncount = {size}\nfirst_block = 1")
                }
                Span::Proposed(_) => "strategy = 'match'\nproposal = 'proposals'".to_owned(),
                Span::Batch(size) => {
                    format!(
                        "strategy = 'batch'\nfields = ['file']\noptions = {{ size = {size} }}\nfirst_block = 1"
                    )
                }
            };
            steps.push(collector("span", &keys));
            steps.push(stage("wrap", ""));
        }
        steps.extend(
            self.ordered.then(|| collector("order", "strategy = 'ordered'\nfirst_block = 1")),
        );

        let mut file =
            "name = 'sim'\n[delivery]\nheartbeat = '2s'\nlease = '5s'\nkeep_done = '30m'\n"
                .to_owned();
        file.extend(self.max_depth.map(|depth| format!("max_depth = {depth}\n")));
        for (index, (table, keys)) in steps.iter().enumerate() {
            let (input, output) = (QUEUES[index], QUEUES[index + 1]);
            let also = if keys.contains("proposal") { "'proposals', " } else { "" };
            file += &format!("[{table}]\ninput = [{also}'{input}']\noutput = '{output}'\n{keys}\n");
        }
        if let Some(Span::Proposed(size)) = self.span {
            file += "[stage.propose]\ninput = 'ranges'\noutput = 'proposals'\ncommand = ['x']\n";
            file +=
                "[collector.range]\ninput = 'entry'\noutput = 'ranges'\nstrategy = 'sequential'\n";
            file += &format!("count = {size}\nfirst_block = 1\n");
        }
        if matches!(self.gather, Some(Gather::Tree)) {
            file += "[stage.merge]\ninput = 'pairs'\noutput = 'merged'\ncommand = ['x']\n";
        }
        file
    }

    pub(crate) fn pipeline(&self) -> Pipeline {
        let file = self.file();
        let mut pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &Default::default())
            .unwrap_or_else(|faults| panic!("{file}\n{faults}"));
        pipeline.delivery.keep_results =
            Duration::from_secs(if self.long_faults { 3600 } else { 30 });
        pipeline
    }

    /// The parts into which a stage splits `part`.
    pub(crate) fn split(&self, part: &Part) -> Vec<Part> {
        let luck = Id::named(&format!("{part:?}")).nth(self.salt).as_u128();
        let count = match part.block {
            1 if self.spills => SPILLING_FAN_OUT,
            _ => [0, 1, 2, 2, 2, 3][luck as usize % 6],
        };
        (1..=count).map(|index| Part { path: part.path * 100 + index, ..*part }).collect()
    }

    /// All that must come out for a block, in order.
    pub(crate) fn leaves(&self, block: Part) -> Vec<Part> {
        let split = |parts: Vec<Part>, _| parts.iter().flat_map(|part| self.split(part)).collect();
        (0..self.splits).fold(vec![block], split)
    }
}

pub(crate) const QUEUES: [&str; 8] =
    ["entry", "first", "second", "third", "fourth", "quinta", "sixth", "last"];

/// A block of one fork, or a piece of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, Deserialize)]
pub(crate) struct Part {
    pub block: u64,
    pub fork: u32,
    /// Its position in each fan-out, as two decimal digits each.
    pub path: u64,
}

pub(crate) fn strategies() -> Strategies {
    Strategies::default().register::<Batch>("batch")
}

/// A custom strategy that emits the next `size` blocks.
#[derive(Deserialize)]
struct Batch {
    size: u64,
}

impl Strategy for Batch {
    fn routing_key(&self, _: &Input) -> Result<String, String> {
        Ok(String::new())
    }

    fn judge(&self, group: &Group) -> Outcome {
        let wanted = group.next_block()..group.next_block() + self.size;
        let members = group.inputs().filter(|input| wanted.contains(&input.blocks().first));
        if members.clone().count() as u64 == self.size {
            Outcome::Finished(Finish::batch(members))
        } else {
            Outcome::InProgress(Waiting::new(wanted.start, "the rest of its batch"))
        }
    }
}
