//! The graph of a pipeline as text.

use super::reader::ReaderRef;
use super::{Class, Count, Pipeline, Program, Quiet, Redundancy, Stage, Strategy, format_duration};
use crate::json::printable;

impl Pipeline {
    /// Draws a tree below each entry queue, in lines that each end with a newline.
    ///
    /// Where branches join, the last goes on and the others point to it.
    pub fn graph(&self) -> String {
        let readers: Vec<_> = self.readers().collect();
        let unmet = readers.iter().map(|reader| reader.inputs().count()).collect();
        let mut drawing = Drawing { readers, unmet, text: String::new() };
        for queue in self.entry_queues() {
            drawing.text += &format!("{queue} (entry)\n");
            drawing.draw_readers(queue, "");
        }
        drawing.text
    }
}

struct Drawing<'a> {
    readers: Vec<ReaderRef<'a>>,
    /// For each reader, how many of its inputs are still to be drawn.
    unmet: Vec<usize>,
    text: String,
}

impl Drawing<'_> {
    fn draw_readers(&mut self, queue: &str, margin: &str) {
        let readers: Vec<_> =
            (0..self.readers.len()).filter(|at| self.readers[*at].reads(queue)).collect();
        for &reader in &readers {
            let last = Some(&reader) == readers.last();
            let (branch, below) =
                if last { ("└─▶", "    ") } else { ("├─▶", "│   ") };
            self.text += &format!("{margin}{branch} ");
            self.draw_reader(reader, &format!("{margin}{below}"));
        }
    }

    fn draw_reader(&mut self, at: usize, margin: &str) {
        let reader = self.readers[at];
        self.unmet[at] -= 1;
        if self.unmet[at] > 0 {
            self.text += &format!("{reader} (joins below)\n");
            return;
        }
        let output = reader.output();
        let is_result = !self.readers.iter().any(|reader| reader.reads(output));
        let mut progress = self.readers.iter().zip(&self.unmet);
        let awaits_writer = progress.any(|(reader, unmet)| *unmet > 0 && reader.output() == output);
        let note = match (is_result, awaits_writer) {
            (true, _) => " (result)",
            (false, true) => " (joins below)",
            (false, false) => "",
        };
        self.text += &format!("{reader} [{}] ─▶ {output}{note}\n", details(reader).join(", "));
        if let Some(merge) = reader.collector().and_then(|collector| collector.merge())
            && let Some(&stage) = self.readers.iter().find(|reader| reader.name() == merge.stage)
        {
            let (input, details, output) = (&merge.input, details(stage).join(", "), &merge.output);
            self.text += &format!("{margin}│ ↻ {input} ─▶ {stage} [{details}] ─▶ {output}\n");
        }
        if !awaits_writer {
            self.draw_readers(output, margin);
        }
    }
}

fn details(reader: ReaderRef) -> Vec<String> {
    let mut details = match reader {
        ReaderRef::Stage(stage) => stage_details(stage),
        ReaderRef::Collector(collector) => strategy_details(&collector.strategy),
    };
    let inputs: Vec<_> = reader.inputs().collect();
    if inputs.len() > 1 {
        details.push(format!("reads {}", inputs.join(" + ")));
    }
    details
}

fn stage_details(stage: &Stage) -> Vec<String> {
    let program = |command: &[String]| printable(command.first().map_or("", String::as_str));
    let Redundancy { copies, accept, hedge_after } = stage.redundancy;
    let details = [
        Some(match &stage.program {
            Program::Command(command) => program(command),
            Program::Resident(command) => format!("resident {}", program(command)),
            Program::Composer(name) => format!("composer {}", printable(name)),
        }),
        (stage.hardware != Class::CPU).then(|| format!("on {}", stage.hardware)),
        stage.fan_out.then(|| "fans out".to_owned()),
        stage.max_in_flight.map(|most| format!("at most {most} at once")),
        (copies > 1).then(|| format!("{accept} of {copies} copies")),
        hedge_after.map(|time| format!("hedged after {}", format_duration(time))),
    ];
    details.into_iter().flatten().collect()
}

fn strategy_details(strategy: &Strategy) -> Vec<String> {
    let from = |block: &Option<u64>| block.map(|block| format!("from block {block}"));
    let timeout = |quiet: &Option<Quiet>| {
        let Quiet { timeout, give_up } = (*quiet)?;
        let then = if give_up { "gives up after" } else { "timeout" };
        Some(format!("{then} {}", format_duration(timeout)))
    };
    let details = match strategy {
        Strategy::Match { count, group_by, quiet, .. } => [
            Some(match count {
                Count::FanOut => "match all".to_owned(),
                Count::Total(count) => format!("match {count}"),
                Count::PerQueue(counts) => {
                    let counts: Vec<_> =
                        counts.iter().map(|(queue, count)| format!("{count} {queue}")).collect();
                    format!("match {}", counts.join(" + "))
                }
                Count::Proposal { queue, .. } => format!("match as proposed in {queue}"),
            }),
            group_by.as_deref().map(|field| format!("by {}", printable(field))),
            timeout(quiet),
        ],
        Strategy::Sequential { count, first_block, quiet } => {
            [Some(format!("sequential {count}")), from(first_block), timeout(quiet)]
        }
        Strategy::Ordered { first_block } => [Some("ordered".to_owned()), from(first_block), None],
        Strategy::Tree { count, .. } => [Some(format!("tree {count}")), None, None],
        Strategy::Custom { name, first_block, .. } => {
            [Some(printable(name)), from(first_block), None]
        }
    };
    details.into_iter().flatten().collect()
}
