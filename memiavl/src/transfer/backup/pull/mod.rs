//! Moves a database forward from a mirror, which is not trusted.

mod blocks;
mod divergence;
mod leap;
mod legs;
mod local;
mod mirror;
mod options;
mod puller;
mod route;

pub use options::{PullOptions, PullReport};
pub use puller::Puller;
