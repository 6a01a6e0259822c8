//! What running processes use, and what they say over HTTP.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::Process;

/// Its resident set, in millions of bytes.
pub(crate) fn megabytes(process: &Process) -> f64 {
    memory(process.pid(), "VmRSS:").unwrap()
}

/// The same of this process.
pub(crate) fn own_megabytes() -> f64 {
    memory(std::process::id(), "VmRSS:").unwrap()
}

/// The most that its resident set has been, unless it has ended.
pub(crate) fn peak_megabytes(process: &Process) -> Option<f64> {
    memory(process.pid(), "VmHWM:")
}

fn memory(pid: u32, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0 / 1e6)
}

/// The CPU time of these processes so far, without their children's.
pub(crate) fn cpu_seconds<'a>(processes: impl IntoIterator<Item = &'a Process>) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let ticks = |process: &Process| {
        let stat = fs::read_to_string(format!("/proc/{}/stat", process.pid())).unwrap();
        let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>()
    };
    processes.into_iter().map(ticks).sum::<f64>() / TICKS_PER_SECOND
}

/// The address that follows `words` in its log.
pub(crate) fn logged_address(process: &Process, words: &str) -> SocketAddr {
    let log = process.stderr();
    let after = log.split_once(words).unwrap().1;
    after.split(['/', '\n']).next().unwrap().parse().unwrap()
}

/// The body of a page, over a connection of its own.
pub(crate) fn get(address: SocketAddr, path: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(" 200 "), "{head}");
    body.to_owned()
}
