//! How large one task may be, and all the tasks of an input together.

use std::io::{self, ErrorKind, Write};

use super::{InputError, InputTask};
use crate::size::format_size;

/// What holding a task costs besides its text: its place in a list that doubles, and an allocation.
const TASK_OVERHEAD: u64 = 2 * size_of::<InputTask>() as u64 + 32;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    max_size: u64,
    max_memory: u64,
    used: u64,
}

impl Limits {
    pub(super) fn new(max_size: u64, max_memory: u64) -> Self {
        Self { max_size, max_memory, used: 0 }
    }

    pub(super) fn count(&mut self, task: &InputTask) {
        self.used += task.payload.len() as u64 + TASK_OVERHEAD;
    }

    /// A buffer for the next task.
    pub(super) fn buffer(self) -> Capped {
        let room = self.max_memory.saturating_sub(self.used);
        Capped { bytes: Vec::new(), max_size: self.max_size, room }
    }

    /// The error for the task on `line`, which its buffer has refused.
    pub(super) fn exceeded(self, line: u64, refusal: &io::Error) -> InputError {
        if refusal.kind() == ErrorKind::OutOfMemory {
            return self.out_of_memory(line);
        }
        let cause =
            format!("the task is larger than max_task_size, {}", format_size(self.max_size));
        InputError { line, cause }
    }

    pub(super) fn out_of_memory(self, line: u64) -> InputError {
        let limit = match self.max_memory {
            u64::MAX => String::new(),
            bytes => format!(", of which it may take {}", format_size(bytes)),
        };
        let fix = "split it, or allow this process more memory";
        InputError { line, cause: format!("the input is too large for memory{limit}: {fix}") }
    }
}

/// A buffer that refuses to grow beyond its limits, or when the system has no memory for it.
pub(super) struct Capped {
    pub bytes: Vec<u8>,
    max_size: u64,
    room: u64,
}

impl Write for Capped {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let size = (self.bytes.len() + bytes.len()) as u64;
        if size > self.max_size {
            return Err(ErrorKind::FileTooLarge.into());
        }
        if size > self.room || self.bytes.try_reserve(bytes.len()).is_err() {
            return Err(ErrorKind::OutOfMemory.into());
        }
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
