//! What `memiavl bench` generates and measures. `docs/performance.md` explains each figure.

mod measure;
mod process;
mod reads;
mod sha_cost;
mod soak;
mod workload;

pub use measure::measure;
pub use soak::soak;
pub use workload::{Shape, Workload};
