//! The `[class.NAME]` tables.

use toml::de::DeValue;

use super::table::Table;
use super::value::{integer, list, name, size, text, wrong_type};
use crate::file::{Class, Classes, Compute, Fault, Problem};
use crate::json::printable;

const KEYS: &[&str] = &["gpus", "min_vram", "min_compute", "model", "tags"];
const GPU_BOUNDS: [&str; 3] = ["min_vram", "min_compute", "model"];
const MAX_GPUS: u32 = 256;

pub(super) fn classes(top: &Table) -> Classes {
    let mut classes = Classes::new();
    for (name, table) in top.named("class", KEYS) {
        if name == Class::CPU {
            table.document.report(Fault::error(table.line, cpu_is_fixed()));
        }
        classes.insert(name.to_owned(), class(&table));
    }
    classes
}

pub(super) fn cpu_is_fixed() -> Problem {
    Problem::new("the class `cpu` always means any host and no GPU", "choose another name")
}

fn class(table: &Table) -> Class {
    let bound = GPU_BOUNDS.into_iter().find(|key| table.mentions(key));
    let gpus = table.get_or("gpus", integer(0..=MAX_GPUS), u32::from(bound.is_some()));
    if let (Some(0), Some(bound)) = (gpus, bound) {
        let cause = format!("the class takes no GPU, yet sets `{bound}`");
        table.error("gpus", cause, format!("raise `gpus`, or remove `{bound}`"));
    }
    Class {
        gpus: gpus.unwrap_or(1),
        min_vram: table.get("min_vram", size),
        min_compute: table.get("min_compute", compute),
        model: table.get("model", text),
        tags: table.get("tags", list(name)).unwrap_or_default(),
    }
}

fn compute(value: &DeValue) -> Result<Compute, Problem> {
    const FIX: &str = "write the major and minor number with a dot, as in \"8.6\" for sm_86";
    let text = match value {
        DeValue::String(text) => text,
        DeValue::Float(number) => number.as_str(),
        DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
        other => return Err(wrong_type(other, "a compute capability", FIX)),
    };
    let (major, minor) = text.split_once('.').unwrap_or((text, "0"));
    match (major.parse(), minor.parse()) {
        // From 30 up, it is the number of an architecture such as sm_86, which no GPU would meet.
        (Ok(major @ 1..30), Ok(minor @ 0..10)) => Ok(Compute { major, minor }),
        _ => Err(Problem::new(format!("\"{}\" is not a compute capability", printable(text)), FIX)),
    }
}
