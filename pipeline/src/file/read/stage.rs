//! The `[stage.NAME]` tables.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::de::DeValue;

use super::table::{Table, queues_of};
use super::value::{
    self, boolean, choice, count, duration, integer, list, pause, size, text, wrong_type,
};
use crate::file::name::suggest;
use crate::file::{Class, CudaDevices, Memlock, Pipeline, Problem, Program, Redundancy, Stage};
use crate::json::printable;

pub(super) const KEYS: &[&str] = &[
    "input",
    "output",
    "command",
    "resident",
    "composer",
    "fan_out",
    "hardware",
    "hardware_field",
    "vram",
    "memory",
    "cpus",
    "max_processes",
    "memlock",
    "timeout",
    "kill_grace",
    "startup_timeout",
    "recycle_after",
    "setup",
    "env",
    "network",
    "readable",
    "writable",
    "no_retry_exit_codes",
    "cuda_devices",
    "max_in_flight",
    "copies",
    "accept",
    "hedge_after",
];

/// The results so far live in the task's record, which has a limited size.
const MOST_COPIES: u32 = 8;
const KILL_GRACE: Duration = Duration::from_secs(5);
const STARTUP_TIMEOUT: Duration = Duration::from_secs(5 * 60);
const CUDA_DEVICES: &[(&str, CudaDevices)] =
    &[("auto", CudaDevices::Auto), ("index", CudaDevices::Index), ("uuid", CudaDevices::Uuid)];

/// Reads a stage of `pipeline`, whose folder and classes are known by now.
pub(super) fn stage(name: &str, table: &Table, pipeline: &Pipeline) -> Stage {
    let (inputs, output) = queues_of(table);
    let paths = |key| table.get(key, list(|value| path(value, &pipeline.folder)));
    let exit_codes = |key| table.get(key, list(integer(1..=255)));
    Stage {
        name: name.to_owned(),
        inputs,
        output,
        program: program(table).unwrap_or(Program::Command(Vec::new())),
        fan_out: table.get("fan_out", boolean).unwrap_or(false),
        hardware: hardware(table, pipeline).unwrap_or_default(),
        hardware_field: table.get("hardware_field", text),
        vram: table.get("vram", size),
        memory: table.get("memory", size),
        cpus: table.get("cpus", cpus),
        max_processes: table.get("max_processes", count).map(NonZeroU32::get),
        memlock: table.get("memlock", memlock),
        timeout: table.get("timeout", duration),
        kill_grace: table.get("kill_grace", pause).unwrap_or(KILL_GRACE),
        startup_timeout: table.get("startup_timeout", duration).unwrap_or(STARTUP_TIMEOUT),
        recycle_after: table.get("recycle_after", count),
        setup: table.get("setup", command),
        env: table.map("env").map(|env| environment(&env)).unwrap_or_default(),
        network: table.get("network", boolean).unwrap_or(false),
        readable: paths("readable").unwrap_or_default(),
        writable: paths("writable").unwrap_or_default(),
        no_retry_exit_codes: exit_codes("no_retry_exit_codes").unwrap_or_default(),
        cuda_devices: table.get("cuda_devices", choice("form", CUDA_DEVICES)).unwrap_or_default(),
        max_in_flight: table.get("max_in_flight", count),
        redundancy: redundancy(table).unwrap_or_default(),
    }
}

fn redundancy(table: &Table) -> Option<Redundancy> {
    let hedge_after = table.get("hedge_after", duration);
    let accept = table.get_or("accept", integer(1..=MOST_COPIES), 1);
    let spare = u32::from(table.mentions("hedge_after"));
    let copies = table.get_or("copies", integer(1..=MOST_COPIES), accept.unwrap_or(1) + spare);
    let (accept, copies) = (accept?, copies?);
    if accept + spare > MOST_COPIES {
        let cause =
            format!("a task has at most {MOST_COPIES} copies, so none is left to hedge with");
        table.error("hedge_after", cause, "remove it, or lower `accept`");
    } else if copies < accept + spare {
        let purpose = if spare > 0 { ", with one to spare for `hedge_after`" } else { "" };
        let cause = format!("{copies} cannot give the {accept} that `accept` asks for{purpose}");
        table.error("copies", cause, format!("write at least {}", accept + spare));
    }
    if accept > 1 && table.get("fan_out", |value| Ok(value.as_bool())) == Some(Some(true)) {
        let cause = "several results go on as one array, so they cannot each fan out";
        table.error("accept", cause, "fan out in a later stage");
    }
    Some(Redundancy { copies, accept, hedge_after })
}

fn program(table: &Table) -> Option<Program> {
    if table.has("command") && table.has("composer") {
        table.error("composer", "the stage also has a `command`", "keep one of the two");
    } else if !table.mentions("command") && !table.mentions("composer") {
        table.lacks("`command` or `composer`", "add one, such as `command = [\"./prove.sh\"]`");
    }
    let (command, composer) = (table.get("command", command), table.get("composer", text));
    let resident = table.get_or("resident", boolean, composer.is_some())?;
    if let Some(composer) = composer {
        if !resident {
            table.error("resident", "a composer is always resident", "remove the key");
        }
        return Some(Program::Composer(composer));
    }
    let command = command?;
    if !resident {
        if table.has("recycle_after") {
            let cause = "this has no effect, as the command starts anew for each task";
            table.warn("recycle_after", cause, "remove it, or set `resident = true`");
        }
        return Some(Program::Command(command));
    }
    if command.iter().any(|word| word.contains("{input}") || word.contains("{output}")) {
        let cause = "a resident command serves many tasks, so it has no {input} or {output}";
        table.error("command", cause, "remove them, or remove `resident`");
    }
    Some(Program::Resident(command))
}

fn hardware(table: &Table, pipeline: &Pipeline) -> Option<String> {
    let name = table.get_or("hardware", value::name, Class::CPU.to_owned())?;
    let class = pipeline.classes.get(&name);
    if class.is_none() && !pipeline.host_classes.contains(&name) {
        let known = pipeline.classes.keys().chain(&pipeline.host_classes);
        let known: Vec<_> = known.map(String::as_str).collect();
        let suggestion = suggest(&name, &known);
        let fix = format!("{suggestion}; or define [class.{name}], or list it in `host_classes`");
        table.error("hardware", format!("unknown hardware class `{name}`"), fix);
    }
    // With a `hardware_field`, the budget serves the tasks that name a GPU class.
    let never_on_gpu =
        class.is_some_and(|class| class.gpus == 0) && !table.mentions("hardware_field");
    if never_on_gpu && table.has("vram") {
        let fix = "set `hardware` to a class with a GPU, or use `memory` for host memory";
        table.error("vram", format!("the class `{name}` takes no GPU"), fix);
    }
    Some(name)
}

fn environment(env: &Table) -> BTreeMap<String, String> {
    let variable = |name: &str| {
        if name.is_empty() || name.contains(['=', '\0']) {
            env.error(name, "no variable can have this name", "write `NAME = \"value\"`");
        }
        if name == "CUDA_VISIBLE_DEVICES" {
            let cause = "this has no effect, as the agent chooses each task's GPUs";
            env.warn(name, cause, "remove it, and set `hardware` or --exclude-gpu");
        }
        Some((name.to_owned(), env.get(name, value::string)?))
    };
    env.keys().filter_map(variable).collect()
}

fn command(value: &DeValue) -> Result<Vec<String>, Problem> {
    if let Some(line) = value.as_str() {
        let words = format!("{:?}", line.split_whitespace().collect::<Vec<_>>());
        let fix = format!("list its words, as no shell splits them: {}", printable(&words));
        return Err(wrong_type(value, "a list", &fix));
    }
    let words = list(value::string)(value)?;
    if words.first().is_none_or(String::is_empty) {
        let fix = "put the program first in the list";
        return Err(Problem::new("the command names no program", fix));
    }
    Ok(words)
}

fn cpus(value: &DeValue) -> Result<f64, Problem> {
    const FIX: &str =
        "write a number of cores from 0.01 to 65536, such as 4 or 0.5, without quotes";
    let cores = match value {
        DeValue::Integer(_) => integer(0..=u32::MAX)(value).ok().map(f64::from),
        DeValue::Float(number) => number.as_str().parse().ok(),
        other => return Err(wrong_type(other, "a number", FIX)),
    };
    let cores = cores.filter(|cores| (0.01..=65536.0).contains(cores));
    cores.ok_or_else(|| Problem::new("the number of cores is out of range", FIX))
}

fn memlock(value: &DeValue) -> Result<Memlock, Problem> {
    if value.as_str() == Some("unlimited") {
        return Ok(Memlock::Unlimited);
    }
    let or_unlimited =
        |problem: Problem| Problem { fix: problem.fix + ", or \"unlimited\"", ..problem };
    value::size_or_zero(value).map(Memlock::Bytes).map_err(or_unlimited)
}

fn path(value: &DeValue, folder: &Path) -> Result<PathBuf, Problem> {
    let path = text(value)?;
    if path.starts_with(['~', '$']) {
        let cause = format!("no shell expands \"{}\"", printable(&path));
        return Err(Problem::new(cause, "write the path in full, or from this file's folder"));
    }
    Ok(folder.join(path).components().collect())
}
