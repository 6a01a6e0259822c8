//! `proofmill gpus`

use std::path::PathBuf;

use proofmill_hwprofiles::Row;
use proofmill_pipeline::file::format_size;

use crate::build::Build;
use crate::cli::GpuArgs;
use crate::failure::Result;
use crate::load;
use crate::output::{self, or_dash};
use crate::plural::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A pipeline file whose classes to show as well
    #[arg(long, env = "PROOFMILL_PIPELINE", value_name = "FILE")]
    pipeline: Option<PathBuf>,
    #[command(flatten)]
    gpus: GpuArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let common = match &self.pipeline {
            Some(path) => load::pipeline(path, build)?.classes.clone(),
            None => proofmill_hwprofiles::shipped(),
        };
        let (classes, inventory) = (self.gpus.classes(&common)?, self.gpus.discover().await?);
        let rows = inventory.rows(&classes, &self.gpus.tags);
        if self.json {
            return output::json(&rows);
        }
        let driver = match inventory.driver {
            Some(version) => format!("driver {version}"),
            None => "no NVIDIA driver: a CPU host".to_owned(),
        };
        let cores = counted(inventory.cores as usize, "core");
        output::line(format_args!(
            "{cores}, {} of memory, {driver}",
            format_size(inventory.memory)
        ))?;
        if rows.is_empty() {
            return Ok(());
        }
        let header = ["UUID", "NAME", "MINOR", "MIB", "COMPUTE", "NUMA", "STATE", "CLASSES"];
        output::table(header, rows.into_iter().map(cells))
    }
}

fn cells(row: Row) -> [String; 8] {
    let state = if row.left_out { "left out" } else { row.fault.as_deref().unwrap_or("healthy") };
    [
        or_dash(row.uuid),
        or_dash(row.name),
        or_dash(row.minor),
        or_dash(row.memory_mib),
        or_dash(row.compute),
        or_dash(row.numa_node),
        state.to_owned(),
        row.classes.join(","),
    ]
}
