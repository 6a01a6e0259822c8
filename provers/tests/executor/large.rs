//! Payloads that must not be held in memory, measured in a process that does nothing else.

use std::io::{Read, Write};
use std::process::Command;

use libtest_mimic::Trial;
use proofmill_pipeline::task::AttemptResult;
use proofmill_provers::ProofRequest;
use proofmill_sandbox::Mode;

use crate::resident::obedient;
use crate::rig::{Rig, request};

const FLAG: &str = "--pass-large-payloads";
const MIB: usize = 1 << 20;
const PAYLOAD_MIB: u8 = 200;
const LIMIT_MIB: usize = 48;

pub(crate) fn trials() -> Vec<Trial> {
    vec![Trial::test("large::payloads_stay_out_of_memory", || {
        let status = Command::new(std::env::current_exe()?).arg(FLAG).status()?;
        if status.success() { Ok(()) } else { Err(status.into()) }
    })]
}

pub(crate) fn measure_if_asked() -> bool {
    let asked = std::env::args().any(|arg| arg == FLAG);
    if asked {
        Rig::with(Mode::Auto, pass_through_both_executors);
    }
    asked
}

async fn pass_through_both_executors(rig: &Rig) {
    let mut witness = tempfile::tempfile().unwrap();
    (0..PAYLOAD_MIB).for_each(|n| witness.write_all(&vec![n; MIB]).unwrap());
    witness.write_all(b"end").unwrap();

    let mut input = witness.into();
    for stage in [rig.shell("mv $1 $2", ""), obedient(rig, "env = { ECHO = '1' }")] {
        let attempt = rig.run_request(&stage, ProofRequest { input, ..request("") }, None).await;
        let AttemptResult::Proved(output) = attempt.result else { panic!("{attempt:?}") };
        input = output.payload;
    }

    let (mut output, mut chunk) = (input.into_reader().unwrap(), vec![0; MIB]);
    for n in 0..PAYLOAD_MIB {
        output.read_exact(&mut chunk).unwrap();
        assert!(chunk == vec![n; MIB], "MiB {n} differs");
    }
    assert_eq!(std::io::read_to_string(output).unwrap(), "end");

    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.split_whitespace().skip_while(|&word| word != "VmHWM:").nth(1).unwrap();
    assert!(peak.parse::<usize>().unwrap() < LIMIT_MIB << 10, "the peak was {peak} KiB");
}
