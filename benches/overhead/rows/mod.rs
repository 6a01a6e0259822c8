//! The benchmarks. Each adds its rows to the table.

mod backlog;
mod command;
mod failover;
mod footprint;
mod history;
mod latency;
mod million;
mod resident;
mod scaling;
mod schedule;
mod throughput;

use crate::table::Table;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Benchmark {
    Latency,
    Throughput,
    Replicas,
    Command,
    Scaling,
    LargeFleet,
    Backlog,
    Footprint,
    Proposals,
    Failover,
    Schedule,
    Resident,
    Reorgs,
    LargeGroup,
    Million,
    WholeMillion,
}

impl Benchmark {
    pub(crate) fn run(self, table: &Table) {
        match self {
            Self::Latency => latency::run(table),
            Self::Throughput => throughput::on_one_server(table),
            Self::Replicas => throughput::on_durable_buses(table),
            Self::Command => command::run(table),
            Self::Scaling => scaling::slots(table),
            Self::LargeFleet => scaling::hosts(table),
            Self::Backlog => backlog::run(table),
            Self::Footprint => footprint::under_load(table),
            Self::Proposals => footprint::with_proposals_ahead(table),
            Self::Failover => failover::run(table),
            Self::Schedule => schedule::run(table),
            Self::Resident => resident::run(table),
            Self::Reorgs => history::after_reorgs(table),
            Self::LargeGroup => history::large_group(table),
            Self::Million => million::start(table),
            Self::WholeMillion => million::to_the_end(table),
        }
    }
}
