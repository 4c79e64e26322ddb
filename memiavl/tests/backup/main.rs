//! Backups to a directory, and to an S3 server on loopback.
#![allow(clippy::unwrap_used, clippy::panic)]

mod damage;
mod expiry;
mod fuzz;
mod history;
mod limits;
mod live;
#[path = "../transfer/mutation.rs"]
mod mutation;
mod outage;
mod places;
mod resume;
mod round_trip;
mod s3;
#[allow(dead_code)] // Only the command's tests hold requests.
mod s3_server;
mod support;
