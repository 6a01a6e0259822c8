//! Talking to the driver. Any call here can block for ever, so each is made on a [`CallThread`].

mod call_thread;
mod card;
mod faults;
mod ffi;
mod xids;

use std::{io, path::Path, sync::OnceLock, time::Duration};

pub(crate) use call_thread::CallThread;
pub use card::Sensors;
pub(crate) use card::{Card, Device, Identity, inspect, sense};
pub(crate) use ffi::Xid;
use nvml_wrapper::{Nvml, error::NvmlError};
use nvml_wrapper_sys::bindings::nvmlReturn_enum_NVML_ERROR_GPU_NOT_FOUND as GPU_NOT_FOUND;
pub(crate) use xids::XidLog;

/// The host has an NVIDIA driver, and it does not work.
#[derive(Debug, thiserror::Error)]
pub enum DriverError {
    /// It did not answer in time.
    #[error("the NVIDIA driver is broken: it stalled for {0:?} on starting")]
    Stalled(Duration),
    /// The library and the kernel module are of different versions.
    #[error(
        "the NVIDIA driver is broken: driver/library version mismatch; \
         after a driver upgrade, reload the kernel module or reboot"
    )]
    VersionMismatch,
    /// The kernel module is there, and the library is not.
    #[error("the NVIDIA driver is broken: /dev/nvidiactl exists, but {LIBRARY} is not installed")]
    NoLibrary,
    /// It refused to start, for the reason given.
    #[error("the NVIDIA driver is broken: {0}")]
    Failed(String),
    /// There was no thread to call it from.
    #[error("cannot start a thread to call the NVIDIA driver")]
    Thread(#[from] io::Error),
}

const LIBRARY: &str = "libnvidia-ml.so.1";

/// A driver that works.
pub(crate) struct Driver {
    pub version: Option<String>,
    pub cards: u32,
}

/// Starts the driver, or finds that the host has none.
pub(crate) fn start(deadline: Duration) -> Result<Option<Driver>, DriverError> {
    let mut thread = CallThread::spawn("nvml-start".into(), deadline, || {
        let nvml = library()?;
        Ok(Driver { version: reported(nvml.sys_driver_version())?, cards: nvml.device_count()? })
    })?;
    match thread.ask().map_err(|_| DriverError::Stalled(deadline))? {
        Ok(driver) => Ok(Some(driver)),
        Err(error) if !is_absent(&error) => Err(match error {
            NvmlError::LibRmVersionMismatch => DriverError::VersionMismatch,
            other => DriverError::Failed(other.to_string()),
        }),
        Err(_) if Path::new("/dev/nvidiactl").exists() => Err(DriverError::NoLibrary),
        Err(_) => Ok(None),
    }
}

/// The loader's message is all that tells a missing library from a damaged one.
fn is_absent(error: &NvmlError) -> bool {
    let NvmlError::LibloadingError(cause) = error else { return false };
    let message = cause.to_string();
    message.starts_with(LIBRARY) && message.ends_with("No such file or directory")
}

/// The library, which is never unloaded: a stalled thread may still be inside it.
fn library() -> Result<&'static Nvml, NvmlError> {
    static NVML: OnceLock<Nvml> = OnceLock::new();
    match NVML.get() {
        Some(nvml) => Ok(nvml),
        None => Nvml::init().map(|nvml| NVML.get_or_init(|| nvml)),
    }
}

/// Tells a figure that this driver or card does not offer from an error of the card.
fn reported<T>(answer: Result<T, NvmlError>) -> Result<Option<T>, NvmlError> {
    use NvmlError::*;
    match answer {
        Ok(value) => Ok(Some(value)),
        Err(UnexpectedVariant(GPU_NOT_FOUND)) => Err(GpuLost),
        Err(
            NotSupported
            | NoPermission
            | NoData
            | InvalidArg
            | CorruptedInfoROM
            | FunctionNotFound
            | FailedToLoadSymbol(_)
            | UnexpectedVariant(_)
            | Utf8Error(_),
        ) => Ok(None),
        Err(error) => Err(error),
    }
}

/// An error of one card, as the reason to quarantine it.
fn trouble(figure: &str, error: NvmlError) -> String {
    match error {
        NvmlError::GpuLost => "the GPU is lost: it fell off the bus or cannot be reached".into(),
        other => format!("cannot read the GPU's {figure}: {other}"),
    }
}

/// A figure that a healthy card may leave unreported.
fn optional<T>(figure: &str, answer: Result<T, NvmlError>) -> Result<Option<T>, String> {
    reported(answer).map_err(|error| trouble(figure, error))
}

/// A figure without which a card cannot be used.
fn required<T>(figure: &str, answer: Result<T, NvmlError>) -> Result<T, String> {
    answer.map_err(|error| trouble(figure, error))
}
