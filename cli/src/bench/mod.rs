//! What `memiavl bench` generates and measures. `docs/reference/performance.md` explains each figure.

mod cold;
mod convert;
mod generator;
mod history;
mod hot;
mod measure;
mod mixed;
mod process;
mod reads;
mod recording;
mod sha_cost;
mod shape;
mod soak;
mod steady;
mod workload;

pub use cold::ColdStep;
pub use convert::convert;
pub use history::history;
pub use measure::measure;
pub use recording::{LaterBlocks, Recording};
pub use shape::Shape;
pub use soak::soak;
pub use workload::Workload;
