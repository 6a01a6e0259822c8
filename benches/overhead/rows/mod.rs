//! The benchmarks. Each adds its rows to the table.

mod agent_memory;
mod backlog;
mod busy_sandboxes;
mod command;
mod failover;
mod footprint;
mod history;
mod latency;
mod logic;
mod messages;
mod million;
mod order;
mod outage;
mod resident;
mod scaling;
mod schedule;
mod throughput;

use crate::backend::Backend;
use crate::table::Table;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Benchmark {
    Latency,
    Throughput,
    Replicas,
    Order,
    Command,
    BusySandboxes,
    Scaling,
    SmallHosts,
    LargeFleet,
    Messages,
    Logic,
    Backlog,
    AgentMemory,
    Footprint,
    Proposals,
    Failover,
    SchedulerStop,
    SchedulerKill,
    Schedule,
    Resident,
    Reorgs,
    LargeGroup,
    Million,
    WholeMillion,
}

impl Benchmark {
    pub(crate) fn run(self, table: &Table, backend: Backend) {
        match self {
            Self::Latency => latency::run(table, backend),
            Self::Throughput => throughput::on_one_server(table),
            Self::Replicas => throughput::on_three_servers(table, backend),
            Self::Order => order::run(table, backend),
            Self::Command => command::run(table, backend),
            Self::BusySandboxes => busy_sandboxes::run(table, backend),
            Self::Scaling => scaling::slots(table, backend),
            Self::SmallHosts => scaling::small_hosts(table, backend),
            Self::LargeFleet => scaling::hosts(table, backend),
            Self::Messages => messages::run(table, backend),
            Self::Logic => logic::run(table),
            Self::Backlog => backlog::run(table),
            Self::AgentMemory => agent_memory::run(table, backend),
            Self::Footprint => footprint::under_load(table, backend),
            Self::Proposals => footprint::with_proposals_ahead(table, backend),
            Self::Failover => failover::run(table, backend),
            Self::SchedulerStop => outage::after_stop(table, backend),
            Self::SchedulerKill => outage::after_kill(table, backend),
            Self::Schedule => schedule::run(table, backend),
            Self::Resident => resident::run(table, backend),
            Self::Reorgs => history::after_reorgs(table),
            Self::LargeGroup => history::large_group(table),
            Self::Million => million::start(table),
            Self::WholeMillion => million::to_the_end(table),
        }
    }
}
