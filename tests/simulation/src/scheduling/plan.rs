//! What a seed chooses: the stages, the hosts and what is wrong with them.

use std::num::NonZeroU32;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use proofmill_pipeline::file::Pipeline;

use crate::world::{millis, one_in, pick};

#[derive(Debug)]
pub(super) struct Plan {
    pub stages: Vec<StagePlan>,
    pub hosts: Vec<HostPlan>,
    /// Whether some tasks fail on every worker.
    pub bad_tasks: bool,
    pub faults: usize,
    pub mishap_odds: Option<u32>,
}

/// Sizes are in gigabytes.
#[derive(Debug)]
pub(super) struct StagePlan {
    pub name: &'static str,
    pub gpus: usize,
    pub min_vram: u64,
    pub vram: Option<u64>,
    pub resident: bool,
    pub setup: bool,
    pub max_in_flight: Option<NonZeroU32>,
    /// Whether it reads what the stage before it writes. If not, tasks are submitted to it.
    pub follows: bool,
    /// How long a proof takes, in milliseconds.
    pub takes: Range<u64>,
}

#[derive(Debug)]
pub(super) struct HostPlan {
    pub name: String,
    /// The gigabytes of each.
    pub cards: Vec<u64>,
    pub cpu_slots: usize,
    pub denied_the_bus: bool,
    pub defect: Option<Defect>,
    /// When the defect is mended, counted from the start.
    pub mended_after: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Defect {
    /// Every proof fails at once, as with a prover from before a fork.
    FailsFast,
    /// Every proof on this card fails.
    BadCard(usize),
    FullDisk,
}

impl Plan {
    pub(super) fn random() -> Self {
        let (stormy, has_defects) = (one_in(2), one_in(2));
        let has_racers = stormy && one_in(4);
        let host = |index| HostPlan::random(index, has_defects, has_racers);
        let size = if one_in(4) { fastrand::usize(12..=24) } else { fastrand::usize(6..12) };
        let mut hosts: Vec<_> = (0..size).map(host).collect();
        // Every stage has a good worker.
        (hosts[0].cards, hosts[0].cpu_slots, hosts[0].defect) = (vec![80; pick(&[2, 3])], 1, None);

        let mut kinds = [
            ("cpu", 0, 0, None),
            ("small", 1, 16, None),
            ("large", 1, 40, None),
            ("pair", 2, 24, None),
            ("sliver", 1, 16, Some(10)),
            ("slice", 1, 24, Some(20)),
        ];
        fastrand::shuffle(&mut kinds);
        let stage = |(index, &(name, gpus, min_vram, vram))| StagePlan {
            name,
            gpus,
            min_vram,
            vram,
            resident: one_in(3),
            setup: one_in(3),
            max_in_flight: NonZeroU32::new(pick(&[0, 0, 0, 0, 0, 0, 2, 4])),
            follows: index > 0 && one_in(5),
            takes: fastrand::choice([300..900, 1000..1001, 1000..4000]).unwrap(),
        };
        Self {
            stages: kinds[..fastrand::usize(1..=4)].iter().enumerate().map(stage).collect(),
            hosts,
            bad_tasks: one_in(3),
            faults: if stormy { fastrand::usize(2..7) } else { 0 },
            mishap_odds: pick(&[None, Some(100), Some(20)]).filter(|_| stormy),
        }
    }

    pub(super) fn pipeline(&self) -> Pipeline {
        let mut file = "name = 'sim'\n[delivery]\nheartbeat = '2s'\nlease = '5s'\n".to_owned();
        file += "retry_backoff = '100ms'\n";
        for (index, stage) in self.stages.iter().enumerate() {
            let StagePlan { name, gpus, min_vram, resident, .. } = stage;
            let input = match stage.follows {
                true => format!("from_{}", self.stages[index - 1].name),
                false => stage.entry_queue(),
            };
            if *gpus > 0 {
                file += &format!("[class.{name}]\ngpus = {gpus}\nmin_vram = '{min_vram}GB'\n");
            }
            file += &format!("[stage.{name}]\ninput = '{input}'\noutput = 'from_{name}'\n");
            file += &format!("command = ['{name}']\nhardware = '{name}'\nresident = {resident}\n");
            file.extend(stage.vram.map(|vram| format!("vram = '{vram}GB'\n")));
            file.extend(stage.setup.then_some("setup = ['x']\n"));
            file.extend(stage.max_in_flight.map(|limit| format!("max_in_flight = {limit}\n")));
        }
        Pipeline::parse(file.as_bytes(), Path::new("/"), &Default::default())
            .unwrap_or_else(|faults| panic!("{file}\n{faults}"))
    }

    pub(super) fn has_racers(&self) -> bool {
        self.hosts.iter().any(|host| host.denied_the_bus)
    }

    pub(super) fn stage_named(&self, name: &str) -> usize {
        self.stages.iter().position(|stage| stage.name == name).unwrap()
    }

    pub(super) fn host_named(&self, name: &str) -> Option<usize> {
        self.hosts.iter().position(|host| host.name == name)
    }

    /// How many tasks of a stage the fleet has room for at once.
    pub(super) fn capacity(&self, stage: &StagePlan) -> usize {
        let on_host = |host: &HostPlan| {
            let on_card = |card: usize| stage.vram.map_or(1, |it| host.cards[card] / it) as usize;
            let shares: usize = host.cards_for(stage).map(on_card).sum();
            shares.checked_div(stage.gpus).unwrap_or(host.cpu_slots)
        };
        self.hosts.iter().map(on_host).sum()
    }
}

impl StagePlan {
    pub(super) fn entry_queue(&self) -> String {
        format!("to_{}", self.name)
    }
}

impl HostPlan {
    fn random(index: usize, may_be_bad: bool, may_race: bool) -> Self {
        let cards: Vec<_> =
            (0..pick(&[0, 1, 1, 2, 2, 3])).map(|_| pick(&[16, 24, 24, 40])).collect();
        let defect = match fastrand::u8(..4) {
            0 => Defect::FullDisk,
            1 | 2 if !cards.is_empty() => Defect::BadCard(fastrand::usize(..cards.len())),
            _ => Defect::FailsFast,
        };
        Self {
            name: format!("host-{index}"),
            cpu_slots: pick(&[0, 1, 2]).max(cards.is_empty().into()),
            cards,
            denied_the_bus: may_race && one_in(3),
            defect: (may_be_bad && one_in(4)).then_some(defect),
            mended_after: if one_in(2) { millis(5000..20_000) } else { Duration::MAX },
        }
    }

    /// The cards that are large enough for a stage.
    pub(super) fn cards_for(&self, stage: &StagePlan) -> impl Iterator<Item = usize> {
        (0..self.cards.len()).filter(|&card| stage.gpus > 0 && self.cards[card] >= stage.min_vram)
    }

    pub(super) fn uuid(&self, card: usize) -> String {
        format!("GPU-{}-{card}", self.name)
    }

    pub(super) fn card(&self, uuid: &str) -> usize {
        (0..self.cards.len()).find(|&card| self.uuid(card) == uuid).unwrap()
    }
}

/// The tasks of odd blocks fail on every worker.
pub(super) fn is_bad(block: u64) -> bool {
    block % 2 == 1
}
