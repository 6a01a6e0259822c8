//! Which stages may share a warm worker, and which a `HOME`.

use std::path::Path;

use proofmill_pipeline::file::{Program, Stage};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// Equal for stages that run the same resident prover, with the same `env`, `setup` and confinement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerId([u8; 32]);

impl WorkerId {
    /// `None` for a stage that starts a process for each task.
    pub fn of(stage: &Stage) -> Option<Self> {
        if matches!(stage.program, Program::Command(_)) {
            return None;
        }
        let limits = (stage.memory, stage.cpus, stage.max_processes, stage.memlock);
        let access = (stage.network, &stage.readable, &stage.writable, stage.cuda_devices);
        let all = format!("{} {limits:?} {access:?}", software(stage));
        Some(Self(Sha256::digest(all).into()))
    }
}

/// Limits are left out, so that tuning them costs no cache. The name must not change between releases.
pub(super) fn home_name(folder: &Path, stage: &Stage) -> String {
    let (Program::Command(words) | Program::Resident(words)) = &stage.program else {
        return named("composer", folder, stage);
    };
    named(words.first().and_then(|path| path.rsplit('/').next()).unwrap_or(""), folder, stage)
}

/// A label for operators to recognise, and a digest to keep homes apart.
fn named(label: &str, folder: &Path, stage: &Stage) -> String {
    let label: String = label.chars().filter(char::is_ascii_alphanumeric).take(24).collect();
    let digest = Sha256::digest(json!([folder.to_string_lossy(), software(stage)]).to_string());
    format!("{label}-{digest:.16x}")
}

fn software(stage: &Stage) -> Value {
    let program = match &stage.program {
        Program::Command(words) => json!(["command", words]),
        Program::Resident(words) => json!(["resident", words]),
        Program::Composer(name) => json!(["composer", name]),
    };
    json!([program, stage.env, stage.setup])
}
