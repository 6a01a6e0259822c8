//! Provers compiled into this binary.

use std::fs;

use proofmill_pipeline::task::Failure;
use proofmill_provers::{Prover, ProverError, Registry, Task};
use serde::de::IgnoredAny;
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::json::EXACT;
use crate::rig::{Rig, assert_fails, failure, output, text};

crate::trials![
    raw_values_pass_unchanged,
    an_error_keeps_its_causes_and_the_worker,
    a_panic_costs_one_attempt_and_the_worker,
    a_failed_build_says_why,
    an_error_may_retire_the_worker,
    verify_sees_what_was_attached,
    large_json_stays_out_of_memory,
];

pub(crate) fn registry() -> Registry {
    let mut provers = Registry::new();
    provers
        .register("broken", || Err::<Echo, _>("no proving key".into()))
        .register("echo", || Ok(Echo))
        .register("moody", || Ok(Moody { served: 0 }))
        .register("padder", || Ok(Padder))
        .register("panicky", || -> Result<Echo, _> { panic!("no CUDA") });
    provers
}

struct Echo;

impl Prover<Box<RawValue>, Box<RawValue>> for Echo {
    fn prove(
        &mut self,
        input: &Box<RawValue>,
        task: &mut Task,
    ) -> Result<Box<RawValue>, ProverError> {
        print!("{} {} {} {}", task.id(), task.block(), task.attempt(), task.traceparent().len());
        for (name, contents) in task.attachments() {
            task.attach(&format!("echo-{name}"), contents)?;
        }
        Ok(input.clone())
    }
}

/// Does as its input says, and counts its tasks.
struct Moody {
    served: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot load the key")]
struct KeyError(#[from] std::num::ParseIntError);

impl Prover<String, u32> for Moody {
    fn prove(&mut self, order: &String, task: &mut Task) -> Result<u32, ProverError> {
        self.served += 1;
        match order.as_str() {
            "fail" => Ok(order.parse().map_err(KeyError)?),
            "refuse" => Err(ProverError::from("wrong witness").permanent()),
            "break" => Err(ProverError::from("the GPU server is gone").retire()),
            "attach" => task.attach("proof", "false").map(|()| self.served),
            "read" => Ok(task.attachment("witness")?[0].into()),
            "panic" => panic!("constraint {} is unmet", self.served),
            _ => Ok(self.served),
        }
    }

    fn verify(&self, order: &String, _: &u32, task: &Task) -> Result<(), ProverError> {
        match order.as_str() {
            "forge" => Err("the proof is false".into()),
            "attach" => Err(fs::read_to_string(task.attachment_path("proof")?)?.into()),
            _ => Ok(()),
        }
    }
}

/// Reads and writes much JSON that its values do not hold.
struct Padder;

/// The KiB of heap that were in use when the input had been read.
struct Heap(u64);

impl<'de> Deserialize<'de> for Heap {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        IgnoredAny::deserialize(json).map(|_| Self(heap_kib()))
    }
}

/// The padding, and then the most heap that was seen.
impl Serialize for Heap {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        let (mut array, mib) = (json.serialize_seq(None)?, "x".repeat(1 << 20));
        (0..PADDING_MIB).try_for_each(|_| array.serialize_element(&mib))?;
        array.serialize_element(&self.0.max(heap_kib()))?;
        array.end()
    }
}

impl Prover<Heap, Heap> for Padder {
    fn prove(&mut self, heap: &Heap, _: &mut Task) -> Result<Heap, ProverError> {
        Ok(Heap(heap.0))
    }
}

const PADDING_MIB: usize = 32;

fn heap_kib() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let mut words = status.split_whitespace().skip_while(|&word| word != "RssAnon:");
    words.nth(1).unwrap().parse().unwrap()
}

async fn raw_values_pass_unchanged(rig: &Rig) {
    let stage = rig.stage("composer = 'echo'");
    let first = rig.run(&stage, EXACT, None).await;
    assert_eq!(text(&first), EXACT);
    let second = rig.run(&stage, "[]", first.warm).await;
    assert_eq!(text(&second), "[]");
    assert_eq!(second.usage.output_tail, "task-2 7 2 55");
}

async fn an_error_keeps_its_causes_and_the_worker(rig: &Rig) {
    let stage = rig.stage("composer = 'moody'");
    let not_text =
        "reading the input: invalid type: integer `5`, expected a string at line 1 column 1";
    let mut warm = None;
    for (input, message, retry) in [
        (r#""fail""#, "cannot load the key: invalid digit found in string", true),
        (r#""refuse""#, "wrong witness", false),
        (r#""read""#, r#"the input has no attachment "witness"; it has []"#, true),
        (r#""forge""#, "verifying the output: the proof is false", true),
        ("5", not_text, false),
    ] {
        let attempt = rig.run(&stage, input, warm).await;
        assert_eq!(failure(&attempt), (Failure::Reported(message.into()), retry));
        warm = attempt.warm;
    }
    assert_eq!(text(&rig.run(&stage, r#""count""#, warm).await), "5");
}

async fn a_panic_costs_one_attempt_and_the_worker(rig: &Rig) {
    let attempt = rig.run(&rig.stage("composer = 'moody'"), r#""panic""#, None).await;
    assert_fails(&attempt, "the prover failed", "it panicked: constraint 1 is unmet");
    assert!(attempt.usage.output_tail.contains("composer.rs:"), "{attempt:?}");
    assert!(attempt.warm.is_none() && attempt.stuck.is_none());
}

async fn a_failed_build_says_why(rig: &Rig) {
    for (name, cause) in [("broken", "no proving key"), ("panicky", "it panicked: no CUDA")] {
        let attempt = rig.run(&rig.stage(&format!("composer = '{name}'")), "1", None).await;
        assert_eq!(failure(&attempt), (Failure::Start(cause.into()), true));
    }
}

async fn an_error_may_retire_the_worker(rig: &Rig) {
    let attempt = rig.run(&rig.stage("composer = 'moody'"), r#""break""#, None).await;
    assert_fails(&attempt, "the prover failed", "the GPU server is gone");
    assert!(attempt.warm.is_none() && attempt.stuck.is_none());
}

async fn verify_sees_what_was_attached(rig: &Rig) {
    let attempt = rig.run(&rig.stage("composer = 'moody'"), r#""attach""#, None).await;
    assert_fails(&attempt, "the prover failed", "verifying the output: false");
}

async fn large_json_stays_out_of_memory(rig: &Rig) {
    let input = format!("[{}1]", " ".repeat(PADDING_MIB << 20));
    let attempt = rig.run(&rig.stage("composer = 'padder'"), &input, None).await;
    assert!(output(&attempt).attachments.is_empty());
    let json = text(&attempt);
    let (padding, heap) = json.trim_end_matches(']').rsplit_once(',').unwrap();
    assert_eq!(padding.len(), PADDING_MIB * ((1 << 20) + 3));
    assert!(heap.parse::<usize>().unwrap() < (PADDING_MIB / 2) << 10, "it held {heap} KiB");
}
