//! Whether a GPU or a host meets a class, and if not, by how much it misses.

use std::{cmp::Reverse, fmt};

use proofmill_pipeline::file::{Class, Compute};
use wildmatch::WildMatch;

use crate::Gpu;

const GB: u64 = 1_000_000_000;

/// The sizes in which NVIDIA sells cards and cuts MIG slices.
const LABELS: &[u64] =
    &[2, 3, 4, 5, 6, 8, 10, 11, 12, 16, 18, 20, 24, 32, 40, 48, 64, 72, 80, 94, 96, 141, 180];

/// Whether `gpu` can be one of the GPUs of a task of `class`. Tags are the host's affair: see
/// [`shortfall`].
///
/// What the driver does not report meets no bound. A class that takes no GPU fits none, and one
/// that takes several fits no MIG slice.
pub fn fits(class: &Class, gpu: &Gpu) -> bool {
    class.gpus > 0 && miss(class, gpu).is_none()
}

/// Why a host with these `tags` and free `gpus` cannot run a task of `class`; `None` if it can.
pub fn shortfall<'a>(
    class: &Class,
    tags: &[String],
    gpus: impl IntoIterator<Item = &'a Gpu>,
) -> Option<Shortfall> {
    let misses: Vec<_> = gpus.into_iter().map(|gpu| miss(class, gpu)).collect();
    let fitting = misses.iter().filter(|miss| miss.is_none()).count();
    let hardware = match fitting {
        _ if fitting >= class.gpus as usize => None,
        0 => Some(misses.into_iter().flatten().min().unwrap_or(Miss::NoGpu)),
        _ => Some(Miss::TooFew { fitting: Reverse(fitting), needed: class.gpus }),
    };
    let missing: Vec<_> = class.tags.iter().filter(|tag| !tags.contains(tag)).cloned().collect();
    (hardware.is_some() || !missing.is_empty()).then_some(Shortfall {
        hardware,
        missing_count: missing.len(),
        missing_tags: missing,
    })
}

/// Why a host cannot run a class, as a sentence. Of several for one class, the least is the
/// nearest miss.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shortfall {
    hardware: Option<Miss>,
    missing_count: usize,
    missing_tags: Vec<String>,
}

/// Nearest first. A card that misses several bounds is known by the farthest of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Miss {
    TooFew { fitting: Reverse<usize>, needed: u32 },
    Slice { needed: u32 },
    Compute { has: Reverse<Option<Compute>>, needed: Compute, vram: Option<u64> },
    Memory { has: Reverse<Option<u64>>, needed: u64, model: Option<String> },
    Model { has: Reverse<Option<String>>, needed: String },
    NoGpu,
}

fn miss(class: &Class, gpu: &Gpu) -> Option<Miss> {
    let is_named = |pattern: &str| {
        gpu.name.as_ref().is_some_and(|name| WildMatch::new_case_insensitive(pattern).matches(name))
    };
    if let Some(pattern) = class.model.as_deref().filter(|pattern| !is_named(pattern)) {
        return Some(Miss::Model { has: Reverse(gpu.name.clone()), needed: pattern.to_owned() });
    }
    if let Some(needed) = class.min_vram.filter(|&needed| gpu.memory < Some(needed)) {
        return Some(Miss::Memory { has: Reverse(gpu.memory), needed, model: class.model.clone() });
    }
    if let Some(needed) = class.min_compute.filter(|&needed| gpu.compute < Some(needed)) {
        return Some(Miss::Compute { has: Reverse(gpu.compute), needed, vram: class.min_vram });
    }
    (class.gpus > 1 && gpu.mig_parent.is_some()).then_some(Miss::Slice { needed: class.gpus })
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let noun = if self.missing_count == 1 { "tag" } else { "tags" };
        let tags = self.missing_tags.join(", ");
        match &self.hardware {
            None => write!(f, "needs a host with the {noun} {tags}"),
            Some(miss) if self.missing_tags.is_empty() => miss.fmt(f),
            Some(miss @ Miss::NoGpu) => write!(f, "{miss}, and lacks the {noun} {tags}"),
            Some(miss) => write!(f, "{miss}, and its host lacks the {noun} {tags}"),
        }
    }
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooFew { fitting: Reverse(1), needed } => {
                write!(f, "needs {needed} GPUs on one host; only 1 free card fits")
            }
            Self::TooFew { fitting: Reverse(fitting), needed } => {
                write!(f, "needs {needed} GPUs on one host; only {fitting} free cards fit")
            }
            Self::Slice { needed } => {
                write!(f, "needs {needed} whole GPUs; MIG slices cannot be combined")
            }
            Self::Compute { has: Reverse(has), needed, vram } => {
                let sized = vram.map(|vram| format!(" with {} GB", gigabytes(vram)));
                let sized = sized.unwrap_or_default();
                write!(f, "needs compute {needed}; the newest free card{sized} ")?;
                match has {
                    Some(has) => write!(f, "has {has}"),
                    None => f.write_str("does not report its compute capability"),
                }
            }
            Self::Memory { has: Reverse(has), needed, model } => {
                let named = model.as_ref().map(|model| format!(" named {model}"));
                let named = named.unwrap_or_default();
                write!(f, "needs {} GB; ", gigabytes(*needed))?;
                match has {
                    Some(has) => {
                        write!(f, "the largest free card{named} has {}", label(*has, *needed))
                    }
                    None => write!(f, "the free card{named} does not report its memory"),
                }
            }
            Self::Model { has: Reverse(has), needed } => {
                write!(f, "needs a card named {needed}; the nearest free card ")?;
                match has {
                    Some(name) => write!(f, "is {name}"),
                    None => f.write_str("does not report its name"),
                }
            }
            Self::NoGpu => f.write_str("needs a GPU; the nearest host has none that it can use"),
        }
    }
}

/// `bytes` in units of 10⁹, to one decimal place, rounded up so that a need is never understated.
fn gigabytes(bytes: u64) -> String {
    tenths(bytes.div_ceil(GB / 10))
}

/// The size in GB under which a card of `total` bytes is sold, given that it falls short of
/// `needed`.
///
/// A label of N stands for N GiB less what the driver and ECC take, so the total lies between
/// N × 10⁹ and N × 2³⁰ bytes. A size that is on no label is given as measured.
fn label(total: u64, needed: u64) -> String {
    let sold_as = LABELS.iter().copied().find(|size| (size * GB..=size << 30).contains(&total));
    match sold_as {
        Some(size) if size * GB < needed => size.to_string(),
        _ => tenths(total / (GB / 10)),
    }
}

fn tenths(count: u64) -> String {
    match count % 10 {
        0 => (count / 10).to_string(),
        rest => format!("{}.{rest}", count / 10),
    }
}
