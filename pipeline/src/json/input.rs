//! Tasks as people save them in files, and as clients publish them.

use std::io::Read;

use super::field::{locate, unquote};
use super::limits::Limits;
use super::source::Source;
use super::text::{Encoding, decode, detect};
use super::utf16::Utf16;
use super::{InputError, InputTask, JsonError, block_of, printable};

/// Every task of an input file, or its first fault. A file of blank lines has no tasks.
///
/// The file holds tasks, or arrays of tasks, one after another, in UTF-8 or UTF-16.
pub fn read_tasks(bytes: &[u8], block_field: Option<&str>) -> Result<Vec<InputTask>, InputError> {
    stream_tasks(bytes, block_field, u64::MAX)
}

/// As [`read_tasks`], with no second copy of the file. Stops at a task beyond `max_size` bytes.
pub fn stream_tasks(
    reader: impl Read,
    block_field: Option<&str>,
    max_size: u64,
) -> Result<Vec<InputTask>, InputError> {
    stream_tasks_within(reader, block_field, max_size, u64::MAX)
}

/// As [`stream_tasks`]. It also stops where the tasks would take more than `max_memory` bytes.
pub fn stream_tasks_within(
    mut reader: impl Read,
    block_field: Option<&str>,
    max_size: u64,
    max_memory: u64,
) -> Result<Vec<InputTask>, InputError> {
    let (mut head, limits) = (Vec::new(), Limits::new(max_size, max_memory));
    reader.by_ref().take(4).read_to_end(&mut head).map_err(JsonError::Read)?;
    match detect(&head)? {
        (Encoding::Utf8, head) => tasks(head.chain(reader), block_field, limits),
        (Encoding::Utf16(unit), head) => {
            tasks(Utf16::new(head.chain(reader), unit), block_field, limits).map_err(|error| {
                InputError { cause: error.cause.replace("valid UTF-8", "valid UTF-16"), ..error }
            })
        }
    }
}

fn tasks(
    utf8: impl Read,
    block_field: Option<&str>,
    mut limits: Limits,
) -> Result<Vec<InputTask>, InputError> {
    let (mut source, mut tasks) = (Source::new(utf8), Vec::new());
    let mut add_task = |source: &mut Source<_>| {
        let task = next_task(source, block_field, limits)?;
        limits.count(&task);
        tasks.try_reserve(1).map_err(|_| limits.out_of_memory(task.line))?;
        tasks.push(task);
        Ok::<_, InputError>(())
    };
    while let Some(next) = source.skip_space()? {
        if next == b'[' {
            source.elements(&mut add_task)?;
        } else if !source.skip_bom()? {
            add_task(&mut source)?;
        }
    }
    Ok(tasks)
}

/// The one task in a message.
pub fn read_task(bytes: &[u8], block_field: Option<&str>) -> Result<InputTask, InputError> {
    let text = decode(bytes)?;
    let mut source = Source::new(text.as_bytes());
    if source.skip_space()? == Some(b'[') {
        return Err(source.unexpected("one task, not an array of them").into());
    }
    let task = next_task(&mut source, block_field, Limits::new(u64::MAX, u64::MAX))?;
    source.end()?;
    Ok(task)
}

fn next_task(
    source: &mut Source<impl Read>,
    block_field: Option<&str>,
    limits: Limits,
) -> Result<InputTask, InputError> {
    source.skip_space()?;
    let line = source.line();
    let mut text = limits.buffer();
    source.value(0, &mut text).map_err(|error| {
        if let JsonError::Write(refusal) = &error {
            return limits.exceeded(line, refusal);
        }
        // A line that was cut short only shows as a fault on a later one.
        let mut error = InputError::from(error);
        if error.line != line {
            error.cause += &format!(", in the task that starts on line {line}");
        }
        error
    })?;
    let task = || -> Result<InputTask, Box<dyn std::error::Error>> {
        let mut payload = unwrap_reply(String::from_utf8(text.bytes)?)?;
        payload.shrink_to_fit();
        Ok(InputTask { line, block: block_of(&payload, block_field)?, payload })
    };
    task().map_err(|cause| InputError { line, cause: cause.to_string() })
}

/// The `result` of a JSON-RPC reply. Any other value is returned as it is.
fn unwrap_reply(mut value: String) -> Result<String, Box<dyn std::error::Error>> {
    let get = |name| locate(&value, name).map(|place| place.map(|place| &value[place]));
    if get("jsonrpc")?.is_none() {
        return Ok(value);
    }
    if let Some(error) = get("error")?.filter(|error| *error != "null") {
        let message = get("error.message")?.unwrap_or(error);
        let message = printable(unquote(message).as_deref().unwrap_or(message));
        return Err(format!("the JSON-RPC reply is an error: {message}").into());
    }
    if let Some(result) = locate(&value, "result")? {
        if &value[result.clone()] == "null" {
            return Err(
                "the JSON-RPC reply's result is null: the node may not have that block".into()
            );
        }
        value.truncate(result.end);
        value.drain(..result.start);
    }
    Ok(value)
}
