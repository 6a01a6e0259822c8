//! The pipeline file.

use std::path::Path;

use proofmill_pipeline::file::{Class, Classes, Faults, Pipeline, check_name, check_queue_name};

use super::as_utf16;

/// A file is refused with faults that can be shown, or gives a pipeline that can run.
pub fn check(input: &[u8]) -> bool {
    let parsed = parse(input);
    if let Some(utf16) = as_utf16(input) {
        assert_eq!(parsed, parse(&utf16));
    }
    let (Ok((_, faults)) | Err(faults)) = &parsed;
    assert_eq!(faults.errors() == 0, parsed.is_ok());
    let lines = 1 + input.iter().filter(|byte| matches!(byte, b'\n' | b'\r')).count();
    for fault in faults.iter() {
        assert!((1..=lines).contains(&fault.line), "{fault:?}");
        assert!(!fault.problem.to_string().contains(char::is_control), "{fault:?}");
    }
    parsed.inspect(|(pipeline, _)| assert_can_run(pipeline)).is_ok()
}

fn parse(input: &[u8]) -> Result<(Pipeline, Faults), Faults> {
    let shipped = Classes::from([("gpu".to_owned(), Class { gpus: 1, ..Class::default() })]);
    Pipeline::parse_with_warnings(input, Path::new("/etc/rollup"), &shipped, &["quorum".into()])
}

fn assert_can_run(pipeline: &Pipeline) {
    assert_eq!(check_name(&pipeline.name), Ok(()));
    assert!(pipeline.delivery.lease >= pipeline.delivery.heartbeat * 2);
    assert!(!pipeline.entry_queues().is_empty() && !pipeline.result_queues().is_empty());
    let graph = pipeline.graph();
    assert!(graph.lines().all(|line| !line.contains(char::is_control)), "{graph:?}");
    let stages = pipeline.stages.iter().map(|it| (&it.name, &it.inputs, &it.output));
    let collectors = pipeline.collectors.iter().map(|it| (&it.name, &it.inputs, &it.output));
    for (name, inputs, output) in stages.chain(collectors) {
        assert_eq!(check_name(name), Ok(()));
        assert!(!inputs.is_empty() && !inputs.contains(output));
        assert!(inputs.iter().chain([output]).all(|queue| check_queue_name(queue).is_ok()));
        assert!(graph.contains(&format!(" {name} [")), "{name} is not in\n{graph}");
    }
    for stage in &pipeline.stages {
        let class = &stage.hardware;
        assert!(pipeline.classes.contains_key(class) || pipeline.host_classes.contains(class));
        assert!((1..=stage.redundancy.copies).contains(&stage.redundancy.accept));
        assert!(stage.readable.iter().chain(&stage.writable).all(|path| path.is_absolute()));
    }
}
