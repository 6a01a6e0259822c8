//! `proofmill source`

use std::time::Duration;

use proofmill_pipeline::file::parse_duration;
use proofmill_source::{BlockId, Endpoint, Error, Payload, Source};

use super::cancel::block_number;
use crate::build::Build;
use crate::cli::{FleetArgs, Intent};
use crate::failure::{Failure, Result};
use crate::rollback::after_each_rollback;
use crate::{load, signals};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The node's JSON-RPC endpoint, on http or https
    #[arg(long, env = "PROOFMILL_RPC", value_name = "URL", hide_env_values = true)]
    rpc: String,
    /// The first block: a number, finalized, safe or latest. Only the first start heeds it
    #[arg(long, env = "PROOFMILL_FROM", value_name = "BLOCK", value_parser = start)]
    from: Option<BlockId>,
    /// How far to follow the chain: latest, safe or finalized
    #[arg(long, value_name = "TAG", default_value = "latest", value_parser = tag)]
    follow: BlockId,
    /// What a task is: block, header (with transactions as hashes) or number
    #[arg(long, value_name = "FORM", default_value = "block", value_parser = payload)]
    payload: Payload,
    /// The queue [default: the pipeline's only entry queue]
    #[arg(long)]
    queue: Option<String>,
    /// The pause when there is no new block
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = poll)]
    poll: Duration,
    /// The most blocks to submit in a second
    #[arg(long, value_name = "N", value_parser = super::submit::pace)]
    rate: Option<Duration>,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let Self { rpc, from, follow, payload, queue, poll, rate: pace, fleet } = self;
        let (endpoint, stop) = (Endpoint::new(&rpc)?, signals::shutdown()?.drain);
        let following = async {
            let pipeline = fleet.describe(build, queue.as_deref()).await?;
            let queue = match queue {
                Some(queue) if fleet.awaits_reader(&pipeline, &queue) => queue,
                named => load::entry_queue(named.as_deref(), &pipeline)?,
            };
            after_each_rollback(async |start| {
                let ledger = fleet.connect(pipeline.clone(), Intent::Write).await?;
                start.note(&ledger).await?;
                let (endpoint, queue) = (endpoint.clone(), queue.clone());
                let Err(error) =
                    Source { endpoint, queue, from, follow, payload, poll, pace }.run(ledger).await;
                Err(error.into())
            })
            .await
        };
        stop.run_until_cancelled(following).await.unwrap_or(Ok(()))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Ledger(error) => error.into(),
            Error::Unusable(_) => Self::usage(error),
            Error::TooDeep(_) => Self::work(error),
        }
    }
}

type Parsed<T> = std::result::Result<T, &'static str>;

fn start(text: &str) -> Parsed<BlockId> {
    let number = |_| block_number(text).map(BlockId::Number);
    tag(text).or_else(number).map_err(|_| "use a block number, finalized, safe or latest")
}

fn tag(text: &str) -> Parsed<BlockId> {
    let tags = [BlockId::Latest, BlockId::Safe, BlockId::Finalized];
    tags.into_iter().find(|tag| tag.to_string() == text).ok_or("use latest, safe or finalized")
}

fn payload(text: &str) -> Parsed<Payload> {
    match text {
        "block" => Ok(Payload::Block),
        "header" => Ok(Payload::Header),
        "number" => Ok(Payload::Number),
        _ => Err("use block, header or number"),
    }
}

fn poll(text: &str) -> Parsed<Duration> {
    parse_duration(text).ok().filter(|time| !time.is_zero()).ok_or("use a time such as 500ms or 2s")
}
