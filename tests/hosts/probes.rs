//! Provers that overstep, and the means to see what became of them.

use std::fs;
use std::process::Command;

use crate::support::Project;

/// Speaks the worker protocol, and has `prove.sh` do each task.
const WORKER: &str = r#"
WORKER=$(cat /proc/sys/kernel/random/uuid)
export WORKER PROOFMILL_BLOCK PROOFMILL_ATTEMPT
field() { echo "$request" | sed -E "s/.*\"$1\":\"?([^\",}]*).*/\1/"; }
in=$PROOFMILL_SCRATCH/task.json out=$PROOFMILL_SCRATCH/proof.json
echo '{"protocol":1}' >&3
while read -r request <&3; do
    head -c "$(field size)" <&3 > "$in"
    PROOFMILL_BLOCK=$(field block) PROOFMILL_ATTEMPT=$(field attempt)
    ./prove.sh --input-path "$in" --output-path "$out" 3>&-
    echo "{\"task\":\"$(field task)\",\"size\":$(wc -c < "$out")}" | cat - "$out" >&3
done"#;

/// Holds 100 MB for a moment.
pub(crate) const GLUTTON: &str =
    r#"echo hungry; perl -e '$size = 100e6; $x = "x"; $x x= $size'; echo 0 > "$out""#;

/// How a stage runs `prove.sh`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Command,
    Resident,
}

impl Kind {
    pub(crate) const BOTH: [Self; 2] = [Self::Command, Self::Resident];

    /// A stage that reads the queue of its name, and writes `proofs`.
    pub(crate) fn stage(self, name: &str, keys: &str) -> String {
        let program = match self {
            Self::Command => "command = ['./prove.sh']".to_owned(),
            Self::Resident => format!("command = ['./worker.sh', '{name}']\nresident = true"),
        };
        let queues = format!("input = '{name}'\noutput = 'proofs'");
        format!("[stage.{name}]\n{queues}\n{program}\nwritable = ['shared']\n{keys}\n")
    }
}

pub(crate) fn install(project: &Project, prover: &str) {
    project.script("prove.sh", prover).script("worker.sh", WORKER);
}

/// The same command in a mount namespace whose `/dev` has two cards that no driver answers.
pub(crate) fn with_gpu_nodes(project: &Project, inner: &Command) -> Command {
    // Majors 120 to 127 are reserved for local use, so even a host with GPUs has no driver there.
    const SCRIPT: &str = r#"
        mount -t tmpfs tmpfs /dev
        mkdir /dev/shm
        for node in "null 1 3" "urandom 1 9" "nvidia0 120 0" "nvidia1 120 1" "nvidiactl 120 255" "nvidia-uvm 121 0"; do
            mknod -m 666 "/dev/${node%% *}" c ${node#* }
        done
        exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", SCRIPT, "sh"]).current_dir(project.path(""));
    command.arg(inner.get_program()).args(inner.get_args()).env_clear();
    command.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
    command
}

/// A `sleep` that can be told from any other on the machine.
pub(crate) struct Daemon(String);

impl Daemon {
    pub(crate) fn new() -> Self {
        Self(format!("600.{}", fastrand::u64(..)))
    }

    /// Shell that starts it in a session of its own, deaf to SIGTERM, and waits until it is there.
    pub(crate) fn launch(&self) -> String {
        format!(
            "setsid -f sh -c 'trap \"\" TERM; touch shared/daemon; exec sleep {}' > /dev/null 2>&1
            until [ -e shared/daemon ]; do sleep 0.02; done",
            self.0
        )
    }

    pub(crate) fn pids(&self) -> Vec<i32> {
        let is_ours = |process: &fs::DirEntry| {
            let line = fs::read(process.path().join("cmdline")).unwrap_or_default();
            String::from_utf8_lossy(&line).contains(&self.0)
        };
        let processes = fs::read_dir("/proc").unwrap().flatten().filter(is_ours);
        processes.filter_map(|process| process.file_name().to_str()?.parse().ok()).collect()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        for pid in self.pids() {
            _ = nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), nix::sys::signal::SIGKILL);
        }
    }
}
